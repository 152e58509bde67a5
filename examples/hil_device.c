/* The device's side of hil_serial.py.
 *
 *     cc -std=c99 -Iinclude examples/hil_device.c -o hil_device && ./hil_device
 *
 * main() is the same on any board. The board_ functions are what you write for yours. Here they
 * simulate the reactor, without noise, behind a pseudo-terminal whose name they print.
 */
#define _XOPEN_SOURCE 600

#include "srmpc_link.h"

enum { NY = 1, NU = 3, WATCHDOG_MS = 2000 };

/* None of these may wait for the line, or the watchdog would wait too. */
static void board_init(void);
static uint32_t board_milliseconds(void);
static bool board_receive(uint8_t *byte);                     /* false if nothing has come */
static size_t board_send(const uint8_t *bytes, size_t count); /* how many the line took, perhaps 0 */
static void board_measure(uint32_t sample, double y[NY]);
static void board_actuate(double u[NU]); /* leaves in u what the actuators really took */

int main(void) {
    static const double feeds_off[NU] = {0.0, 0.0, 0.0};
    uint8_t received[SRMPC_FRAME_SIZE(NY, NU)], reply[SRMPC_FRAME_SIZE(NY, NU)], byte;
    size_t sent = sizeof reply;
    double y[NY], u[NU];
    srmpc_reader reader;
    srmpc_device device;

    srmpc_reader_init(&reader, received, NY, NU);
    srmpc_device_init(&device, NY, NU, u, feeds_off, WATCHDOG_MS);
    board_init();
    board_actuate(u);
    for (;;) {
        if (srmpc_device_watchdog(&device, board_milliseconds())) board_actuate(u);
        if (sent < sizeof reply) sent += board_send(reply + sent, sizeof reply - sent);
        if (!board_receive(&byte) || !srmpc_reader_push(&reader, byte)) continue;
        switch (srmpc_device_handle(&device, received, board_milliseconds())) {
        case SRMPC_DEVICE_MEASURE: board_measure(device.reply.sequence, y); break;
        case SRMPC_DEVICE_APPLY: board_actuate(u); break;
        case SRMPC_DEVICE_IGNORE: continue;
        }
        /* Nobody waits any more for what is left of an older reply. */
        srmpc_device_reply(&device, y, reply);
        sent = 0;
    }
}

/* ---- A simulated board, for Linux or macOS ---- */

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { NX = 3 };

static int line;
static uint32_t reactor_sample;
static double reactor_x[NX] = {1.0, 5.0, 0.0}, reactor_u[NU];

static void fail(const char *what) {
    perror(what);
    exit(1);
}

static void board_init(void) {
    line = posix_openpt(O_RDWR | O_NOCTTY);
    if (line < 0 || grantpt(line) != 0 || unlockpt(line) != 0) fail("pseudo-terminal");
    if (fcntl(line, F_SETFL, O_NONBLOCK) != 0) fail("pseudo-terminal");
    /* Held open, so that the line stays up while no controller is connected. */
    if (open(ptsname(line), O_RDWR | O_NOCTTY) < 0) fail(ptsname(line));
    puts(ptsname(line));
    fflush(stdout);
}

static uint32_t board_milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)now.tv_sec * 1000u + (uint32_t)(now.tv_nsec / 1000000);
}

static bool board_receive(uint8_t *byte) {
    struct pollfd wanted = {line, POLLIN, 0};
    return poll(&wanted, 1, 1) > 0 && read(line, byte, 1) == 1;
}

static size_t board_send(const uint8_t *bytes, size_t count) {
    const ssize_t taken = write(line, bytes, count);
    if (taken < 0 && errno != EAGAIN) fail("write");
    return taken < 0 ? 0 : (size_t)taken;
}

/* The rates at reactor_x + h * slope. */
static void reactor_rates(double h, const double slope[NX], double rates[NX]) {
    double x[NX];
    for (int i = 0; i < NX; i++) x[i] = reactor_x[i] + h * slope[i];
    rates[0] = -0.6 * x[0] - 0.5 * x[1] * x[2] + reactor_u[0];
    rates[1] = -0.1 * x[1] - 0.1 * x[1] * x[2] + 0.5 * x[0] + reactor_u[1];
    rates[2] = -0.1 * x[2] - 0.1 * x[1] * x[2] + reactor_u[2];
}

static void reactor_rk4(double h) {
    const double none[NX] = {0.0};
    double k1[NX], k2[NX], k3[NX], k4[NX];
    reactor_rates(0.0, none, k1);
    reactor_rates(h / 2, k1, k2);
    reactor_rates(h / 2, k2, k3);
    reactor_rates(h, k3, k4);
    for (int i = 0; i < NX; i++) reactor_x[i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]);
}

static void board_measure(uint32_t sample, double y[NY]) {
    for (; reactor_sample < sample; reactor_sample++) {
        reactor_rk4(0.25);
        reactor_rk4(0.25);
    }
    reactor_sample = sample; /* a new run counts from 0 again */
    y[0] = reactor_x[0];
}

static void board_actuate(double u[NU]) {
    static const double lowest[NU] = {0.0, -1.0, 0.0};
    for (int i = 0; i < NU; i++) reactor_u[i] = u[i] = u[i] < lowest[i] ? lowest[i] : u[i];
}
