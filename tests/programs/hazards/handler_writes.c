/* A timer keeps interrupting the writer, and its handler writes the same variable. */
#include "hazard.h"
#include <sys/time.h>

enum { WRITES = 3000, TICKS = 200 };
static volatile int ticks, strangers;
extern char __executable_start, etext;

HANDLER(on_tick) {
    char *ip = (char *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    strangers += ticks > 0 && ticks < TICKS && (ip < &__executable_start || ip >= &etext);
    if (ticks < TICKS)
        ticks++, bump();
}

int main(void) {
    handle(SIGALRM, on_tick, 0);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 150}, {0, 20000}}, NULL);
    while (ticks == 0) {}
    bump_times(WRITES);
    while (ticks < TICKS) {}
    signal(SIGALRM, SIG_IGN);
    SHOW(counter);
    SHOW(strangers);
}
