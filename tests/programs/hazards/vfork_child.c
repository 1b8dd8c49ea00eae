/* The child of a vfork writes its parent's memory, changes its own signals, and execs or exits. */
#include "hazard.h"

HANDLER(on_signal) { bump(); }

int main(void) {
    handle(SIGUSR1, on_signal, 0);
    for (volatile int round = 0; round < 2; round++) {
        pid_t child = vfork();
        if (child == 0) {
            bump();
            signal(SIGUSR1, SIG_DFL);
            change_mask(SIG_BLOCK, SIGSEGV);
            execl(round ? "/bin/true" : "/no/such/program", "true", NULL);
            _exit(3);
        }
        SHOW(status_of(child));
        SHOW(is_blocked(SIGSEGV));
        raise(SIGUSR1);
    }
    SHOW(counter);
}
