/* The main thread ends first. The process must end with its last thread. */
#include "hazard.h"

static void *worker(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    bump_times(40);
    SHOW(counter);
    return NULL;
}

int main(void) {
    bump();
    start(worker, (void *)pthread_self());
    pthread_exit(NULL);
}
