/* Gives a controller NaN and infinity at each of its doors. It prints what each call returned, and then the
 * next step's status and input. The numbers come from their bits, so that any options can build this file. */
#include <stdio.h>
#include <string.h>

#include "plant.h"

static plant_real from_bits(uint64_t wide, uint32_t narrow) {
    plant_real number;
    memcpy(&number, sizeof number == 8 ? (void *)&wide : (void *)&narrow, sizeof number);
    return number;
}

int main(void) {
    static plant_t controller;
    plant_t *c = &controller;
    const plant_real values[2] = {from_bits(0x7FF8000000000000u, 0x7FC00000u), from_bits(0x7FF0000000000000u, 0x7F800000u)};
    plant_real one = 1, u;
    plant_init(c);
    for (int i = 0; i < 2; i++) {
        const plant_real *bad = &values[i];
        printf("%u ", (unsigned)plant_set_reference(c, bad, 1, NULL, 0));
        printf("%u ", (unsigned)plant_set_param(c, 0, *bad));
        printf("%u ", (unsigned)plant_set_bounds(c, bad, NULL, NULL, NULL, NULL));
        printf("%u ", (unsigned)plant_set_noise(c, NULL, bad));
        plant_prepare(c, NULL);
        printf("%u ", (unsigned)plant_feedback(c, bad, &u));
        plant_prepare(c, bad);
        printf("%u ", (unsigned)plant_feedback(c, &one, &u));
        plant_prepare(c, NULL);
        printf("%u ", (unsigned)plant_feedback(c, &one, &u));
        printf("%.17g\n", (double)u);
    }
    return 0;
}
