/* Prints a controller's inputs for three samples of the same readings. */
#include <stdio.h>

#include "plant.h"

int main(void) {
    static plant_t controller;
    plant_real y[plant_NY], u[plant_NU];
    for (int i = 0; i < plant_NY; i++) y[i] = 0.125;
    plant_init(&controller);
    for (int k = 0; k < 3; k++) {
        plant_prepare(&controller, NULL);
        plant_feedback(&controller, y, u);
        for (int i = 0; i < plant_NU; i++) printf("%.17g\n", (double)u[i]);
    }
    return 0;
}
