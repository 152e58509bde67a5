/* Gives a controller the READINGS, and reports each step's inputs and status. Halfway it restarts from its
 * saved state. */
#include <avr/pgmspace.h>
#include <math.h>
#include <string.h>

#include "plant.h"
#include "avr_board.h"

static const float readings[][plant_NY] = READINGS;
enum { SAMPLES = sizeof readings / sizeof readings[0] };

/* These push the controller's tables beyond the 64 KiB that a pointer reaches. */
const char filler[32000] PROGMEM = {1}, more_filler[32000] PROGMEM = {1}, last_filler[2000] PROGMEM = {1};

int main(void) {
    static plant_t controller;
    static uint8_t state[plant_STATE_BYTES];
    plant_init(&controller);
    for (int k = 0; k < SAMPLES; k++) {
        float u[plant_NU];
        uint32_t words[plant_NU];
        if (k == SAMPLES / 2) {
            plant_save(&controller, state);
            plant_init(&controller);
            if (plant_restore(&controller, state, sizeof state)) halt();
        }
        plant_prepare(&controller, NULL);
        const uint32_t status = plant_feedback(&controller, readings[k], u);
        memcpy(words, u, sizeof u);
        for (int i = 0; i < plant_NU; i++) report(words[i]);
        report(status);
    }
    halt();
}
