/* Four threads fork while they write. Each child has its own copy. */
#include "hazard.h"

static void *forker(void *unused) {
    for (int i = 0; i < 10; i++) {
        bump_times(20);
        pid_t child = i % 2 ? fork() : _Fork();
        if (child == 0) {
            long before = counter;
            bump();
            usleep(1000);
            _exit(counter != before + 1);
        }
        assert(status_of(child) == 0);
    }
    return NULL;
}

int main(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = start(forker, NULL);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    SHOW(counter);
}
