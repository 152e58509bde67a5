/* Firmware that is busy until its ring is full, and only then reads. It sends every byte back. */
#include "board.c"

int main(void) {
    while (stored < sizeof ring || !(UART_STATE & RECEIVED)) {
    }
    for (;;) {
        const uint8_t byte = board_read();
        board_write(&byte, 1);
    }
}
