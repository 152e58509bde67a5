/* The reactor's controller on the chip. It answers each MEASUREMENT frame with an INPUT frame, and a SAFE
 * frame with a line of text about the run. */
#include "board.h"
#include "reactor.h"
#include "srmpc_link.h"

enum { FRAME_SIZE = SRMPC_FRAME_SIZE(reactor_NY, reactor_NU), MOST_LOST = 100 };

static reactor_t controller;

static void report(const char *name, uint32_t value) {
    char digits[10];
    size_t start = sizeof digits;
    do digits[--start] = (char)('0' + value % 10);
    while (value /= 10);
    board_write(name, strlen(name));
    board_write(digits + start, sizeof digits - start);
}

/* Frames carry doubles, whatever the controller computes in. */
static uint32_t feedback(const double *frame_y, double *frame_u) {
    reactor_real y[reactor_NY], u[reactor_NU];
    for (int i = 0; i < reactor_NY; i++) y[i] = (reactor_real)frame_y[i];
    const uint32_t status = reactor_feedback(&controller, y, u);
    for (int i = 0; i < reactor_NU; i++) frame_u[i] = (double)u[i];
    return status;
}

int main(void) {
    uint8_t received[FRAME_SIZE], answer[FRAME_SIZE];
    srmpc_reader reader;
    uint32_t expected = 0;
    uint32_t busy_us = 0;
    bool has_answered = false;

    srmpc_reader_init(&reader, received, reactor_NY, reactor_NU);
    reactor_init(&controller);
    reactor_set_clock(&controller, board_microseconds);
    reactor_prepare(&controller, NULL);
    for (;;) {
        double y[reactor_NY], u[reactor_NU];
        if (!srmpc_reader_push(&reader, board_read())) continue;
        srmpc_frame_header header = srmpc_frame_decode(received, y, NULL);
        const uint32_t lost = header.sequence - expected;

        if (header.kind == SRMPC_FRAME_SAFE) {
            report("\nbusy_us=", busy_us);
            report(" worst_us=", (uint32_t)reactor_get_timing(&controller).worst_us);
            report(" stack=", board_stack_used());
            board_write("\n", 1);
        } else if (header.kind == SRMPC_FRAME_MEASUREMENT && has_answered && header.sequence + 1 == expected) {
            board_write(answer, sizeof answer); /* the answer was lost */
        } else if (header.kind == SRMPC_FRAME_MEASUREMENT && lost <= MOST_LOST) {
            for (uint32_t i = 0; i < lost; i++) reactor_prepare(&controller, NULL);
            header.kind = SRMPC_FRAME_INPUT;
            header.status = (uint16_t)feedback(y, u);
            board_write(answer, srmpc_frame_encode(answer, header, NULL, reactor_NY, u, reactor_NU));
            expected = header.sequence + 1;
            has_answered = true;

            const srmpc_timing timing = reactor_get_timing(&controller);
            busy_us += (uint32_t)timing.prepare_us + (uint32_t)timing.feedback_us;
            reactor_prepare(&controller, NULL); /* while the plant runs */
        }
    }
}
