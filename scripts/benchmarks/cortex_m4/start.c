/* Runs the self-test on QEMU's MPS2 board. It prints each step's instructions, the number of
 * steps that differ, and the bytes of the controller and of the stack that it has used.
 */
#include <stdint.h>

#include "controller.h"

#define AT(address) (*(volatile uint32_t *)(address))
enum { STACK = 0x20010000, DEPTH = 0x8000, UNTOUCHED = 0x5a5a5a5a };
enum { PER_TICK = 40 }; /* under -icount shift=0 an instruction is 1 ns, and SysTick has 25 MHz */

typedef const controller_real *values;
int controller_self_test(controller *c);
int __real_controller_step(controller *c, values y, values r, values d, controller_real *u);

static void semihost(int operation, const void *argument) {
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number) {
    char line[12] = {[10] = '\n'}, *digit = line + 10;
    do *--digit = (char)('0' + number % 10);
    while (number /= 10);
    semihost(0x04, digit);
}

int __wrap_controller_step(controller *c, values y, values r, values d, controller_real *u) {
    uint32_t before = AT(0xe000e018);
    int status = __real_controller_step(c, y, r, d, u);
    print(PER_TICK * ((before - AT(0xe000e018)) & 0xffffff));
    return status;
}

static void reset(void) {
    static controller c;
    uint32_t lowest = STACK - DEPTH;
    AT(0xe000ed88) |= 0xf << 20;                     /* the floating-point unit */
    AT(0xe000e014) = 0xffffff, AT(0xe000e010) = 0x5; /* SysTick, from the processor's clock */
    for (uint32_t word = lowest; word < STACK - 128; word += 4) AT(word) = UNTOUCHED;
    print((uint32_t)controller_self_test(&c));
    while (AT(lowest) == UNTOUCHED) lowest += 4;
    print(sizeof c + STACK - lowest);
    semihost(0x18, (const void *)0x20026);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void);
} VECTORS = {STACK, reset};
