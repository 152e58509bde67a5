// Runs a sketch for 2.2 s of a clock that wraps on the way. Each printed line ends with the milliseconds.
#include "Arduino.h"

MockSerial Serial;
static uint32_t elapsed_ms;

unsigned long micros() { return (uint32_t)(0xFFF00000u + 1000u * elapsed_ms); }
unsigned long millis() { return elapsed_ms; }
int analogRead(uint8_t) { return 1023; }

int main() {
    for (setup(); elapsed_ms < 2200; elapsed_ms++) loop();
}
