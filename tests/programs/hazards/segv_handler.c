/* Uses SIGSEGV itself, as a garbage collector does, and asks what its action is. */
#include "hazard.h"

static char *guarded;
static sigjmp_buf escape;

HANDLER(on_fault) {
    bump();
    SHOW(info->si_code);
    SHOW(is_blocked(SIGSEGV));
    if (info->si_addr != guarded)
        siglongjmp(escape, 1);
    mprotect(guarded, PAGE, PROT_READ | PROT_WRITE);
}

int main(void) {
    struct sigaction action;
    sigaction(SIGSEGV, NULL, &action);
    SHOW(action.sa_handler == SIG_DFL);
    handle(SIGSEGV, on_fault, 0);
    sigaction(SIGSEGV, NULL, &action);
    SHOW(action.sa_sigaction == on_fault);
    SHOW(action.sa_flags);
    bump();
    guarded = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *guarded = 1;
    if (!sigsetjmp(escape, 1))
        *(volatile int *)8 = 1;
    SHOW(is_blocked(SIGSEGV));
    signal(SIGSEGV, SIG_IGN);
    raise(SIGSEGV);
    bump();
}
