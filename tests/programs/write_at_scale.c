/* Usage: blocks|bytes|threads COUNT. Writes once to each of that many watched blocks, pages or threads. */
#define MEMWATCH_OPTIONAL
#include "hazards/hazard.h"
#include <memwatch.h>

static pthread_barrier_t together;

static long *make_block(void) { return malloc(sizeof(long)); }

static void *worker(void *unused) {
    pthread_barrier_wait(&together);
    bump_times(10);
    pthread_barrier_wait(&together);
    return NULL;
}

int main(int argc, char **argv) {
    long count = atol(argv[2]);
    if (strcmp(argv[1], "blocks") == 0) {
        for (long i = 1; i <= count; i++)
            *make_block() = i;
    } else if (strcmp(argv[1], "bytes") == 0) {
        memwatch_variable variable;
        char *large = calloc(1, count);
        SHOW(memwatch_register_variable(large, count, NULL, "large", &variable));
        for (long at = 0; at < count; at += 16 * PAGE)
            large[at] = 1;
    } else {
        pthread_t *threads = calloc(count, sizeof *threads);
        pthread_barrier_init(&together, NULL, count);
        for (long i = 0; i < count; i++)
            threads[i] = start(worker, NULL);
        for (long i = 0; i < count; i++)
            pthread_join(threads[i], NULL);
    }
}
