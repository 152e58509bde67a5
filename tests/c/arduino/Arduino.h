// As much of Arduino as the sketch uses, with the macros that could collide with a controller's names.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define HIGH 1
#define LOW 0
#define INPUT 0
#define OUTPUT 1
#define DEFAULT 1
#define PI 3.14159
#define B0 0
#define B1 1
#define A0 14
#define F(text) (text)
#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))

unsigned long micros();
unsigned long millis();
int analogRead(uint8_t pin);

struct MockSerial {
    void begin(unsigned long) {}
    void print(double value, int digits) { printf("%.*f", digits, value); }
    void print(char letter) { putchar(letter); }
    void println(unsigned long value) { printf("%lu %lu\n", value, millis()); }
};
extern MockSerial Serial;

void setup();
void loop();
