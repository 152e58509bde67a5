/* Start-up, UART and clock of Arm's MPS2 board with the AN500 image, a Cortex-M7. */
#include "board.h"

#include <string.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000u)
#define UART_STATE REGISTER(0x40004004u)
#define UART_CONTROL REGISTER(0x40004008u)
#define UART_DIVIDER REGISTER(0x40004010u)
#define COUNTER REGISTER(0x40028018u)
#define COUNTER_PRESCALE REGISTER(0x4002801Cu)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)

enum { CLOCK_MHZ = 25, SENDING = 1, RECEIVED = 2, SEND_AND_RECEIVE = 3, UNTOUCHED = 0x5A };

extern uint8_t stack_bottom[], stack_top[], data_start[], data_end[], data_in_flash[], bss_start[], bss_end[];
int main(void);

static size_t distance(const uint8_t *from, const uint8_t *to) { return (uintptr_t)to - (uintptr_t)from; }

static void halt(void) {
    for (;;) {
    }
}

void reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    memset(stack_bottom, UNTOUCHED, distance(stack_bottom, stack_top) - 256);
    memcpy(data_start, data_in_flash, distance(data_start, data_end));
    memset(bss_start, 0, distance(bss_start, bss_end));
    UART_DIVIDER = CLOCK_MHZ * 1000000u / 115200u;
    UART_CONTROL = SEND_AND_RECEIVE;
    (void)UART_DATA; /* QEMU delivers nothing before the first read */
    COUNTER_PRESCALE = CLOCK_MHZ - 1;
    main();
    halt();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint8_t *stack;
    void (*handlers[3])(void); /* reset, NMI, hard fault */
} vectors = {stack_top, {reset, halt, halt}};

uint8_t board_read(void) {
    while (!(UART_STATE & RECEIVED)) {
    }
    return (uint8_t)UART_DATA;
}

void board_write(const void *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        while (UART_STATE & SENDING) {
        }
        UART_DATA = ((const uint8_t *)bytes)[i];
    }
}

uint32_t board_microseconds(void) { return COUNTER; }

uint32_t board_stack_used(void) {
    const uint8_t *lowest = stack_bottom;
    while (*lowest == UNTOUCHED) lowest++;
    return (uint32_t)distance(lowest, stack_top);
}
