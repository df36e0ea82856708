/* An exported controller on QEMU's mps2-an386. It takes requests and answers them by semihosting. */
#include <stdint.h>
#include <string.h>

#include "controller.h"

#ifndef SAFEDMD_REFERENCES
#define SAFEDMD_REFERENCES 0
#endif
#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER 0x40000000u
#define PAINT 0xA5A5A5A5u
#define PAINTED_WORDS 2048
enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, EXIT = 0x18 };

extern char stack_top[], bss_start[], bss_end[];

static int host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static void end(void)
{
    host(EXIT, (void *)0x20026);
}

static void transfer(int operation, int file, void *data, int size)
{
    while (size > 0) {
        const int left = host(operation, (uint32_t[]){file, (uint32_t)data, size});
        if (left < 0 || left == size) {
            end();
        }
        data = (char *)data + size - left;
        size = left;
    }
}

__attribute__((noinline)) static void serve(void)
{
    const int in = host(OPEN, (uint32_t[]){(uint32_t)":tt", 0, 3});
    const int out = host(OPEN, (uint32_t[]){(uint32_t)":tt", 4, 3});
    REAL request[1 + SAFEDMD_STATES + SAFEDMD_REFERENCES]; /* skipped samples, x, r */
    REAL answer[1 + SAFEDMD_INPUTS];                       /* V, u */
    uint32_t counts[3], *stack;                            /* status, ticks, bytes of stack */

    counts[0] = REGISTER(TIMER + 4);
    __asm__ volatile(".rept 1000\nnop\n.endr");
    counts[0] -= REGISTER(TIMER + 4);
    transfer(WRITE, out, counts, 4);
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (;;) {
        transfer(READ, in, request, sizeof request);
        safedmd_skip((unsigned long)request[0]);
#if SAFEDMD_REFERENCES
        safedmd_reference(request + 1 + SAFEDMD_STATES);
#endif
        volatile uint32_t *const below = stack - PAINTED_WORDS;
        for (int i = 0; i < PAINTED_WORDS; ++i) {
            below[i] = PAINT;
        }
        const uint32_t before = REGISTER(TIMER + 4);
        counts[0] = safedmd_step(request + 1, answer + 1);
        counts[1] = before - REGISTER(TIMER + 4);
        int untouched = 0;
        while (untouched < PAINTED_WORDS && below[untouched] == PAINT) {
            ++untouched;
        }
        counts[2] = 4 * (PAINTED_WORDS - untouched);
        answer[0] = safedmd_level();
        transfer(WRITE, out, counts, sizeof counts);
        transfer(WRITE, out, answer, sizeof answer);
    }
}

void reset(void)
{
    memset(bss_start, 0, bss_end - bss_start);
    REGISTER(0xE000ED88) |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\nisb");
    REGISTER(TIMER + 8) = 0xFFFFFFFFu;
    REGISTER(TIMER) = 1;
    serve();
}

/* The stack, the entry, and then faults, which end the run. */
__attribute__((section(".vectors"), used)) static void *const vectors[] = {stack_top, reset, end, end, end, end, end};
