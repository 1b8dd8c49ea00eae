/* Four threads count until the file "stop" exists. It says whether any count or sleep has gone wrong. */

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

atomic_long counter;
atomic_int is_over;
struct {
    int port;
    char name[8];
} config = {80, "web"};

__attribute__((noipa)) static long *make_node(void) { return malloc(8); }

static void *count(void *result) {
    while (!is_over) {
        for (int i = 0; i < 100; i++, ++*(long *)result) counter++;
        long *node = make_node();
        *node = 1;
        free(node);
        for (volatile int i = 0; i < 200000; i++) {}
    }
    return NULL;
}

int main(void) {
    pthread_t threads[4];
    long counts[4] = {0}, interruptions = 0;
    for (int i = 0; i < 4; i++) pthread_create(&threads[i], NULL, count, &counts[i]);
    dprintf(1, "%d ready\n", getpid());
    while (access("stop", F_OK)) interruptions += usleep(20000) != 0;
    is_over = 1;
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    printf("lost %ld, interrupted %ld, port %d\n", counts[0] + counts[1] + counts[2] + counts[3] - counter, interruptions, config.port);
}
