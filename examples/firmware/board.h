/* All that the firmware needs of its board. Port board.c and board.ld to use another. */
#ifndef BOARD_H
#define BOARD_H

#include <stddef.h>
#include <stdint.h>

uint8_t board_read(void); /* waits for a byte. Those that came in the meantime must have been kept */
void board_write(const void *bytes, size_t count);
uint32_t board_microseconds(void);
uint32_t board_stack_used(void); /* the most bytes so far */

#endif
