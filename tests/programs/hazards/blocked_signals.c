/* Blocks every signal, in a thread too, and keeps a SIGSEGV pending. */
#include "hazard.h"

HANDLER(on_signal) { SHOW(info->si_code); bump(); }

static void *worker(void *unused) {
    SHOW(is_blocked(SIGSEGV));
    bump();
    return NULL;
}

int main(void) {
    sigset_t set;
    handle(SIGSEGV, on_signal, 0);
    sigfillset(&set);
    sigprocmask(SIG_BLOCK, &set, NULL);
    bump();
    pthread_join(start(worker, NULL), NULL);
    raise(SIGSEGV);
    sigpending(&set);
    SHOW(sigismember(&set, SIGSEGV));
    SHOW(counter);
    change_mask(SIG_UNBLOCK, SIGSEGV);
    SHOW(counter);
    change_mask(SIG_BLOCK, SIGBUS);
    signal(SIGFPE, SIG_IGN);
    execl("/bin/grep", "grep", "^SigBlk", "/proc/self/status", NULL);
}
