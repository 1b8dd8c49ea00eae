/* Keeps mutexes on the watched page, one of a kind that the kernel itself writes. */
#include "hazard.h"

static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER, inheriting;

static void *worker(void *mutex) {
    for (int i = 0; i < 20; i++) {
        assert(pthread_mutex_lock(mutex) == 0);
        bump();
        usleep(100);
        assert(pthread_mutex_unlock(mutex) == 0);
    }
    return NULL;
}

int main(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&inheriting, &attributes);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = start(worker, i % 2 ? &plain : &inheriting);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    SHOW(counter);
}
