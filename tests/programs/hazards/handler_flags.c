/* One-shot and nested handlers, a changed context, and kept vector registers. */
#include "hazard.h"

static int depth;

HANDLER(nesting) {
    bump();
    if (depth++ < 2)
        raise(signal);
    SHOW(depth);
    SHOW(is_blocked(signal));
}

HANDLER(skipping) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    bump();
    SHOW(info->si_addr == (void *)registers[REG_RIP]);
    registers[REG_RIP] += 2;
    registers[REG_RAX] = 42;
    __asm__ volatile("pxor %%xmm7, %%xmm7" ::: "xmm7");
}

int main(void) {
    struct sigaction action;
    handle(SIGUSR1, nesting, SA_NODEFER);
    raise(SIGUSR1);
    handle(SIGUSR2, nesting, SA_RESETHAND);
    raise(SIGUSR2);
    sigaction(SIGUSR2, NULL, &action);
    SHOW(action.sa_handler == SIG_DFL);
    handle(SIGILL, skipping, 0);
    long answer, kept;
    __asm__ volatile("movq %2, %%xmm7; ud2; movq %%xmm7, %1" : "=a"(answer), "=r"(kept) : "r"(77L) : "xmm7");
    SHOW(answer);
    SHOW(kept);
    raise(SIGUSR2);
}
