// Runs a sketch for 2.2 s of a clock that wraps on the way. Each printed line ends with the milliseconds.
// Two arguments add a stall: when it begins, and how long it lasts.
#include "Arduino.h"

MockSerial Serial;
static uint32_t elapsed_ms;

unsigned long micros() { return (uint32_t)(0xFFF00000u + 1000u * elapsed_ms); }
unsigned long millis() { return elapsed_ms; }
int analogRead(uint8_t) { return 1023; }

int main(int count, char **arguments) {
    const uint32_t begins = count > 2 ? atoi(arguments[1]) : 0, lasts = count > 2 ? atoi(arguments[2]) : 0;
    for (setup(); elapsed_ms < 2200 + lasts; elapsed_ms++) {
        if (elapsed_ms == begins) elapsed_ms += lasts;
        loop();
    }
}
