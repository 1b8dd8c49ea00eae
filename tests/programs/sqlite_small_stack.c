/* The process's first SQL runs on a thread with a small stack, as in sysbench. */

#include <pthread.h>

#include "sqlite_common.h"

static void *work(void *unused) {
    OPEN();
    show(prepare("select 'fits'"));
    return unused;
}

int main(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    assert(pthread_attr_setstacksize(&attributes, 40 << 10) == 0);
    assert(pthread_create(&thread, &attributes, work, NULL) == 0);
    return pthread_join(thread, NULL);
}
