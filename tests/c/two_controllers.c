/* The reactor and the lamp in one program, and the parts of the interface that refuse or keep time. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "lamp.h"
#include "reactor.h"

static uint32_t now = 0xFFFFFFF0u, tick = 30;
static uint32_t fake_clock(void) { return now += tick; }

int main(void) {
    static reactor_t reactor, before;
    static lamp_t lamp;
    const double one = 1.0, zero = 0.0, nan3[3] = {0, NAN, 0}, low[3] = {-5, -5, -5};
    const double indefinite[9] = {1, 2, 0, 2, 1, 0, 0, 0, 1};
    double u[3], v[2], estimate[3], plan[reactor_HORIZON * 3];

    reactor_init(&reactor);
    lamp_init(&lamp); /* exported between prepare and feedback */
    before = reactor;
    assert(reactor_set_reference(&reactor, nan3, 1, NULL, 0) == SRMPC_REFUSED);
    assert(reactor_set_reference(&reactor, low, 2, NULL, 0) == SRMPC_REFUSED);
    assert(reactor_set_bounds(&reactor, NULL, low, NULL, NULL, NULL) == SRMPC_REFUSED);
    assert(reactor_set_bounds(&reactor, nan3, NULL, NULL, NULL, NULL) == SRMPC_REFUSED);
    assert(reactor_set_bounds(&reactor, NULL, NULL, low, NULL, NULL) == SRMPC_REFUSED);
    assert(reactor_set_weights(&reactor, indefinite, NULL, NULL, NULL, NULL, NULL) == SRMPC_REFUSED);
    const double negative = -1;
    assert(reactor_set_noise(&reactor, NULL, &negative) == SRMPC_REFUSED);
    assert(reactor_set_param(&reactor, reactor_NP, 1.0) == SRMPC_REFUSED);
    assert(memcmp(&before, &reactor, sizeof before) == 0);
    assert(reactor_feedback(&reactor, &one, u) == SRMPC_REFUSED);

    now -= tick; /* so that the clock wraps inside prepare */
    reactor_set_clock(&reactor, fake_clock);
    reactor_prepare(&reactor, NULL);
    assert(reactor_feedback_state(&reactor, low, indefinite, u) == SRMPC_REFUSED);
    assert(reactor_feedback(&reactor, &one, u) == 0);
    assert(reactor_get_timing(&reactor).prepare_us == 30);
    assert(lamp_feedback(&lamp, &zero, v) == 0);
    reactor_get_estimate(&reactor, estimate, NULL);
    reactor_get_plan(&reactor, NULL, plan);
    assert(estimate[1] == 5 && plan[2] == u[2]);
    printf("%.17g %.17g %.17g %.17g %.17g\n", u[0], u[1], u[2], v[0], v[1]);

    tick = 60; /* the budget is 100 */
    reactor_prepare(&reactor, NULL);
    assert(reactor_feedback(&reactor, &one, u) == SRMPC_OVER_BUDGET);
    assert(reactor_get_timing(&reactor).overruns == 1 && reactor_get_timing(&reactor).steps == 2);
    return 0;
}
