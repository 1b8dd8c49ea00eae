/* Writes with no room left on its stack, and with the red zone in use. */
#include "hazard.h"

int main(void) {
    char *stack = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack, PAGE, PROT_NONE);
    memset(stack + PAGE, 7, 128);
    for (int i = 0; i < 40; i++)
        __asm__ volatile("xchg %0, %%rsp; incq counter(%%rip); xchg %0, %%rsp" : : "b"(stack + PAGE + 128) : "memory", "cc");
    SHOW(memcmp(stack + PAGE, stack + PAGE + 1, 127));
}
