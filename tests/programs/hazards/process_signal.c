/* Waits for a SIGTERM that any thread could take, if it did not block it. */
#include "hazard.h"

int main(void) {
    sigset_t set;
    int signal;
    bump();
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigprocmask(SIG_BLOCK, &set, NULL);
    kill(getpid(), SIGTERM);
    usleep(20000);
    sigwait(&set, &signal);
    SHOW(signal);
}
