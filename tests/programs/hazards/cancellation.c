/* Cancels a thread that waits in a read into the watched page. */
#include "hazard.h"

static volatile pid_t reader_id;
static int pipe_ends[2];

static void clean_up(void *unused) { bump(); }

static void *reader(void *unused) {
    pthread_cleanup_push(clean_up, NULL);
    reader_id = gettid();
    SHOW(read(pipe_ends[0], &counter, 1));
    pthread_cleanup_pop(0);
    return NULL;
}

int main(void) {
    void *result;
    assert(pipe(pipe_ends) == 0);
    pthread_t thread = start(reader, NULL);
    await_call(&reader_id, SYS_read);
    pthread_cancel(thread);
    pthread_join(thread, &result);
    SHOW(result == PTHREAD_CANCELED);
}
