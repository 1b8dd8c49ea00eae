/* Four threads, 5,000 atomic increments each. */
#include <pthread.h>
#include <stdio.h>

long counter;

static void *count(void *unused) {
    for (int i = 0; i < 5000; i++)
        __atomic_add_fetch(&counter, 1, __ATOMIC_SEQ_CST);
    return unused;
}

int main(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        pthread_create(&threads[i], NULL, count, NULL);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    printf("%ld\n", counter);
}
