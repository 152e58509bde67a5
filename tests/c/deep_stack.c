/* Firmware that answers 's' by recursing a little, 'd' by recursing too deep, 'l' with one frame larger than
 * the stack, and 'u' with an undefined instruction. It says "survived" if it gets through. */
#include "board.h"

static int recurse(int depth) {
    volatile float frame[16];
    frame[0] = (float)depth;
    if (depth > 0) recurse(depth - 1);
    return (int)frame[0];
}

__attribute__((noinline)) static int leap(void) {
    volatile char frame[100000];
    frame[0] = 1;
    return frame[0];
}

int main(void) {
    for (;;) {
        const uint8_t order = board_read();
        if (order == 's') recurse(100);
        if (order == 'd') recurse(300);
        if (order == 'l') leap();
        if (order == 'u') __builtin_trap();
        board_write("\nsurvived\n", 10);
    }
}
