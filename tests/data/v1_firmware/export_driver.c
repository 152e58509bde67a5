/* Steps a controller exported as `plant` with doubles from standard input, and writes u and the flags.
 * A sample is: a code for what happens first, its arguments, and the readings. */
#include <stdio.h>
#include <stdlib.h>

#include "plant.h"

enum { NOTHING, LOST, APPLIED, REFERENCE, PREVIEW, BOUNDS, WEIGHTS, NOISE, PARAMETER, STATE };

static double values[(plant_HORIZON + 1) * plant_NX + plant_NX * plant_NX + plant_NU + plant_NY * plant_NY + 2];

static const double *take(size_t count) {
    if (fread(values, sizeof(double), count, stdin) != count) exit(0);
    return values;
}

int main(void) {
    static plant_t controller;
    plant_t *c = &controller;
    plant_init(c);
    for (;;) {
        double out[plant_NU + 1];
        const int code = (int)*take(1);
        uint32_t refused = 0;
        if (code == LOST) plant_prepare(c, NULL);
        if (code == REFERENCE) refused = plant_set_reference(c, take(plant_NX), 1, NULL, 0);
        if (code == PREVIEW) {
            refused = plant_set_reference(c, take((plant_HORIZON + 1) * plant_NX), plant_HORIZON + 1, NULL, 0);
        }
        if (code == BOUNDS) refused = plant_set_bounds(c, NULL, take(plant_NU), NULL, NULL, NULL);
        if (code == WEIGHTS) refused = plant_set_weights(c, take(plant_NX * plant_NX), NULL, NULL, NULL, NULL, NULL);
        if (code == NOISE) refused = plant_set_noise(c, NULL, take(plant_NY * plant_NY));
        if (code == PARAMETER) {
            take(2);
            refused = plant_set_param(c, (int)values[0], values[1]);
        }
        if (refused) return 1;
        plant_prepare(c, code == APPLIED ? take(plant_NU) : NULL);
        if (code == STATE) {
            out[plant_NU] = plant_feedback_state(c, take(plant_NX), NULL, out);
        } else {
            out[plant_NU] = plant_feedback(c, take(plant_NY), out);
        }
        fwrite(out, sizeof out, 1, stdout);
        fflush(stdout);
    }
}
