/* Signals end or restart calls that wait, and some calls wait under another mask. */
#include "hazard.h"
#include <poll.h>

static int pipe_ends[2];
static pid_t main_id;
static pthread_t main_thread;

HANDLER(on_signal) {
    bump();
    SHOW(is_blocked(SIGUSR2));
    assert(write(pipe_ends[1], "x", 1) == 1);
}

static void *interrupt(void *unused) {
    await_call(&main_id, SYS_read);
    pthread_kill(main_thread, SIGUSR1);
    return NULL;
}

int main(void) {
    static char byte;
    main_id = gettid(), main_thread = pthread_self();
    assert(pipe(pipe_ends) == 0);
    for (int flags = SA_RESTART; flags >= 0; flags -= SA_RESTART) {
        handle(SIGUSR1, on_signal, flags);
        pthread_t thread = start(interrupt, NULL);
        SHOW(read(pipe_ends[0], &byte, 1));
        pthread_join(thread, NULL);
    }
    sigset_t other;
    sigemptyset(&other);
    sigaddset(&other, SIGUSR2);
    change_mask(SIG_BLOCK, SIGUSR1);
    raise(SIGUSR1);
    SHOW(sigsuspend(&other));
    raise(SIGUSR1);
    SHOW(ppoll(NULL, 0, NULL, &other));
    raise(SIGUSR1);
    SHOW(pselect(0, NULL, NULL, NULL, NULL, &other));
    SHOW(is_blocked(SIGUSR1) + 2 * is_blocked(SIGUSR2));
}
