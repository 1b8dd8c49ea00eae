/* Writes from stacks that libc does not know, one of them a watched block. */
#include "hazard.h"
#include <ucontext.h>

static ucontext_t outer, inner;

HANDLER(on_signal) { bump(); }

static void coroutine(void) {
    for (;;) {
        bump();
        raise(SIGUSR1);
        swapcontext(&inner, &outer);
    }
}

int main(void) {
    handle(SIGUSR1, on_signal, 0);
    getcontext(&inner);
    inner.uc_stack = (stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
    makecontext(&inner, coroutine, 0);
    for (int i = 0; i < 5; i++)
        swapcontext(&outer, &inner);
    SHOW(counter);
}
