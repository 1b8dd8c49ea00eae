/* One thread waits in a read into the variable while another writes it. */
#include "hazard.h"

static volatile pid_t reader_id;
static int pipe_ends[2];

static void *reader(void *unused) {
    reader_id = gettid();
    SHOW(read(pipe_ends[0], &counter, 8));
    return NULL;
}

int main(void) {
    assert(pipe(pipe_ends) == 0);
    pthread_t thread = start(reader, NULL);
    await_call(&reader_id, SYS_read);
    bump_times(0x1ff);
    assert(write(pipe_ends[1], "\x07", 1) == 1);
    pthread_join(thread, NULL);
    SHOW(counter);
}
