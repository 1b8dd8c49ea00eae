/* The first watch comes while other threads run, block signals, and wait in calls that store nearby. */
#include "hazard.h"
#define MEMWATCH_OPTIONAL
#include <memwatch.h>
#include <poll.h>

static struct { _Alignas(PAGE) long value; char byte; } pages[2];
static volatile pid_t ids[3];
static int pipe_ends[3][2];

static void *waiter(void *argument) {
    long index = (long)argument;
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    ids[index] = gettid();
    if (index == 2)
        assert(poll(&(struct pollfd){pipe_ends[2][0], POLLIN}, 1, -1) == 1);
    else
        assert(read(pipe_ends[index][0], &pages[index].byte, 1) == 1);
    __atomic_add_fetch(&pages[index % 2].value, is_blocked(SIGSEGV), __ATOMIC_SEQ_CST);
    return NULL;
}

int main(void) {
    memwatch_variable variable;
    pthread_t threads[3];
    for (long i = 0; i < 3; i++) {
        assert(pipe(pipe_ends[i]) == 0);
        threads[i] = start(waiter, (void *)i);
    }
    for (int i = 0; i < 2 && memwatch_register_variable; i++) {
        await_call(&ids[i], SYS_read), await_call(&ids[2], SYS_poll);
        assert(memwatch_register_variable(&pages[i].value, 8, NULL, "counter", &variable) == 0);
    }
    for (int i = 0; i < 3; i++) {
        assert(write(pipe_ends[i][1], "x", 1) == 1);
        pthread_join(threads[i], NULL);
    }
    SHOW(pages[0].byte + pages[1].byte + pages[0].value + pages[1].value);
}
