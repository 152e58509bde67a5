/* Start-up, UART and clock of Arm's MPS2 board, as a Cortex-M7 (AN500) or a Cortex-M4F (AN386). */
#include "board.h"

#include <string.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000u)
#define UART_STATE REGISTER(0x40004004u)
#define UART_CONTROL REGISTER(0x40004008u)
#define UART_CLEAR_INTERRUPT REGISTER(0x4000400Cu)
#define UART_DIVIDER REGISTER(0x40004010u)
#define COUNTER REGISTER(0x40028018u)
#define COUNTER_PRESCALE REGISTER(0x4002801Cu)
#define INTERRUPT_ENABLE REGISTER(0xE000E100u)
#define INTERRUPT_RAISE REGISTER(0xE000E200u)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)
#define FAULT_STATUS REGISTER(0xE000ED28u)
#define MPU_CONTROL REGISTER(0xE000ED94u)
#define MPU_REGION REGISTER(0xE000ED98u)
#define MPU_BASE REGISTER(0xE000ED9Cu)
#define MPU_ATTRIBUTES REGISTER(0xE000EDA0u)

enum { CLOCK_MHZ = 25, SENDING = 1, RECEIVED = 2, SEND_AND_RECEIVE = 3, UNTOUCHED = 0x5A };
enum { INTERRUPT_ON_RECEIVING = 8, UART_INTERRUPT = 0, FIRST_INTERRUPT = 15 };
enum { ENABLE = 1, DEFAULT_MAP_ELSEWHERE = 4, NEVER_EXECUTE = 1 << 28, MPU_REFUSED_DATA = 0x32 };
enum { GUARD_BITS = 18 }; /* 256 KiB, all of RAM, so that no function's frame can reach across it */

extern uint8_t stack_bottom[], stack_top[], data_start[], data_end[], data_in_flash[], bss_start[], bss_end[];
int main(void);

static size_t distance(const uint8_t *from, const uint8_t *to) { return (uintptr_t)to - (uintptr_t)from; }

static void halt(void) {
    for (;;) {
    }
}

/* Below RAM there may be memory, or nothing that objects, so an overflow does not fault by itself. */
static void guard_stack(void) {
    MPU_REGION = 0;
    MPU_BASE = (uintptr_t)stack_bottom - (1u << GUARD_BITS);
    MPU_ATTRIBUTES = NEVER_EXECUTE | (GUARD_BITS - 1) << 1 | ENABLE; /* and no access */
    MPU_CONTROL = DEFAULT_MAP_ELSEWHERE | ENABLE;
}

/* On a board with actuators, make them safe here. */
__attribute__((used)) void report_fault(void) {
    const char *text = FAULT_STATUS & MPU_REFUSED_DATA ? "\nfault: stack overflow\n" : "\nfault: other\n";
    board_write(text, strlen(text));
    halt();
}

/* The stack pointer may be inside the guard, so C gets a new one. */
__attribute__((naked)) static void fault(void) {
    __asm__("movw r0, #:lower16:stack_top\n movt r0, #:upper16:stack_top\n mov sp, r0\n b report_fault");
}

/* The UART holds one byte, and a step lasts for many. So its interrupt moves each into this ring, whose size is a
 * power of two, since the counts wrap. */
static volatile uint8_t ring[256];
static volatile uint32_t stored, taken;

static void receive(void) {
    UART_CLEAR_INTERRUPT = RECEIVED;
    while (UART_STATE & RECEIVED && stored - taken < sizeof ring) ring[stored++ % sizeof ring] = (uint8_t)UART_DATA;
}

void reset(void) {
    guard_stack();
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    memset(stack_bottom, UNTOUCHED, distance(stack_bottom, stack_top) - 256);
    memcpy(data_start, data_in_flash, distance(data_start, data_end));
    memset(bss_start, 0, distance(bss_start, bss_end));
    UART_DIVIDER = CLOCK_MHZ * 1000000u / 115200u;
    UART_CONTROL = SEND_AND_RECEIVE | INTERRUPT_ON_RECEIVING;
    (void)UART_DATA; /* QEMU delivers nothing before the first read */
    INTERRUPT_ENABLE = 1u << UART_INTERRUPT;
    COUNTER_PRESCALE = CLOCK_MHZ - 1;
    main();
    halt();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint8_t *stack;
    void (*handlers[FIRST_INTERRUPT + UART_INTERRUPT + 1])(void); /* from reset, NMI and hard fault on */
} vectors = {stack_top, {reset, halt, fault, [FIRST_INTERRUPT + UART_INTERRUPT] = receive}};

uint8_t board_read(void) {
    while (taken == stored) {
    }
    const uint8_t byte = ring[taken % sizeof ring];
    taken++;
    if (UART_STATE & RECEIVED) INTERRUPT_RAISE = 1u << UART_INTERRUPT; /* a full ring may have left it there */
    return byte;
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
