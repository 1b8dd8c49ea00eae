/* Overflows its stack, and handles that on a small alternate one. */
#include "hazard.h"
#include <sys/auxv.h>

static stack_t alternate;
static sigjmp_buf escape;
static int was_on_it, flags_inside;

HANDLER(on_overflow) {
    stack_t now;
    bump();
    was_on_it = (size_t)((char *)&now - (char *)alternate.ss_sp) < alternate.ss_size;
    sigaltstack(NULL, &now);
    flags_inside = now.ss_flags;
    siglongjmp(escape, 1);
}

static long descend(long depth) { return depth < 0 ? 0 : descend(depth + 1) + 1; }

int main(void) {
    stack_t before;
    alternate.ss_size = getauxval(AT_MINSIGSTKSZ) + 2048;
    alternate.ss_sp = malloc(alternate.ss_size);
    sigaltstack(&alternate, &before);
    SHOW(before.ss_flags);
    handle(SIGSEGV, on_overflow, SA_ONSTACK);
    for (volatile int round = 0; round < 2; round++)
        if (!sigsetjmp(escape, 1))
            descend(0);
    SHOW(was_on_it);
    SHOW(flags_inside);
}
