/* One sample of acados' real-time iteration, timed here so that Python's calls do not count against it. */
#include <string.h>
#include <time.h>

#include "acados_c/ocp_nlp_interface.h"

typedef struct {
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_solver *solver;
    int horizon, nx, nu;
} peer;

static void shift(const peer *p, const char *field, int size, int stages) {
    double plan[stages * size];
    ocp_nlp_get_all(p->solver, p->in, p->out, field, plan);
    memmove(plan, plan + size, sizeof(double) * (stages - 1) * size);
    ocp_nlp_set_all(p->solver, p->in, p->out, field, plan);
}

/* Returns nanoseconds. `references` has a row of (x, u) for each stage, and is null if they stand. */
double step(const peer *p, double *x, double *references, int shifts, int iterations, double *u) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    if (shifts) {
        shift(p, "x", p->nx, p->horizon + 1);
        shift(p, "u", p->nu, p->horizon);
    }
    for (int k = 0; references && k <= p->horizon; k++)
        ocp_nlp_cost_model_set(p->config, p->dims, p->in, k, "yref", references + k * (p->nx + p->nu));
    ocp_nlp_constraints_model_set(p->config, p->dims, p->in, p->out, 0, "lbx", x);
    ocp_nlp_constraints_model_set(p->config, p->dims, p->in, p->out, 0, "ubx", x);
    for (int i = 0; i < iterations; i++) ocp_nlp_solve(p->solver, p->in, p->out);
    ocp_nlp_out_get(p->config, p->dims, p->out, 0, "u", u);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return 1e9 * (end.tv_sec - start.tv_sec) + (end.tv_nsec - start.tv_nsec);
}
