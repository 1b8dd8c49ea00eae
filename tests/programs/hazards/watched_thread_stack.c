/* Gives a thread a watched block as its stack. */
#include "hazard.h"

static void *worker(void *unused) {
    bump();
    return &counter;
}

int main(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    void *stack = malloc(1 << 17), *result;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, 1 << 17);
    SHOW(pthread_create(&thread, &attributes, worker, NULL));
    pthread_join(thread, &result);
    SHOW(*(long *)result);
    free(stack);
}
