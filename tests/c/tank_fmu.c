/* A plant for FmuPlant's tests, as FMI 2.0, or as 3.0 with -DFMI3. Only what FMPy calls is here.
 * level' = (gain * (valve + pump) + load - level) / 10, with the inputs held.
 */
#include <math.h>
#include <stdlib.h>

enum { VALVE, LOAD, SENSOR, LEVEL, GAIN, STOP_AT, FAIL_AT, TIME, STEPS, REALS };
enum { OK, DISCARD = 2, ERROR };

typedef struct {
    double reals[REALS];
    int pump;
} Tank;

static int instances; /* like many real units, it allows only one */

static void *new_tank(void)
{
    Tank *tank = instances++ ? NULL : calloc(1, sizeof *tank);
    if (tank) tank->reals[GAIN] = 1, tank->reals[STOP_AT] = tank->reals[FAIL_AT] = 1e9;
    return tank;
}

static int get(Tank *tank, const unsigned *at, double *value)
{
    *value = tank->reals[*at == SENSOR ? LEVEL : *at];
    return OK;
}

static int advance(Tank *tank, double time, double step)
{
    double *r = tank->reals, target = r[GAIN] * (r[VALVE] + tank->pump) + r[LOAD];
    if (fabs(time - r[TIME]) > 1e-9 || time >= r[FAIL_AT]) return ERROR;
    r[LEVEL] = target + (r[LEVEL] - target) * exp(-step / 10);
    r[TIME] += step, r[STEPS]++;
    return time >= r[STOP_AT] ? DISCARD : OK;
}

#ifdef FMI3
void *fmi3InstantiateCoSimulation(void) { return new_tank(); }
void fmi3FreeInstance(Tank *t) { free(t); }
int fmi3EnterInitializationMode(Tank *t, _Bool has, double tolerance, double time) { return t->reals[TIME] = time, OK; }
int fmi3ExitInitializationMode(void) { return OK; }
int fmi3Terminate(void) { return OK; }
int fmi3GetFloat64(Tank *t, const unsigned *at, size_t n, double *value) { return get(t, at, value); }
int fmi3SetFloat64(Tank *t, const unsigned *at, size_t n, double *value) { return t->reals[*at] = *value, OK; }
int fmi3SetBoolean(Tank *t, const unsigned *at, size_t n, _Bool *value) { return t->pump = *value, OK; }
int fmi3DoStep(Tank *t, double time, double step, _Bool final, _Bool *event, _Bool *stop)
{
    const int status = advance(t, time, step);
    *stop = status == DISCARD;
    return *stop ? OK : status;
}
#else
void *fmi2Instantiate(void) { return new_tank(); }
void fmi2FreeInstance(Tank *t) { free(t); }
int fmi2SetupExperiment(Tank *t, int has, double tolerance, double time) { return t->reals[TIME] = time, OK; }
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2ExitInitializationMode(void) { return OK; }
int fmi2Terminate(void) { return OK; }
int fmi2GetReal(Tank *t, const unsigned *at, size_t n, double *value) { return get(t, at, value); }
int fmi2SetReal(Tank *t, const unsigned *at, size_t n, double *value) { return t->reals[*at] = *value, OK; }
int fmi2SetBoolean(Tank *t, const unsigned *at, size_t n, int *value) { return t->pump = *value, OK; }
int fmi2DoStep(Tank *t, double time, double step) { return advance(t, time, step); }
int fmi2GetBooleanStatus(Tank *t, int kind, int *value) { return *value = 1, OK; }
#endif
