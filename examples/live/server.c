/* A server that runs out of connections, since one way out of a request forgets to give its own back. */

#include <stdio.h>
#include <unistd.h>

long open_connections;

static void serve(long request) {
    open_connections++;
    if (request % 10 == 0) return;
    open_connections--;
}

int main(void) {
    for (long request = 1; access("stop", F_OK); request++) {
        serve(request);
        usleep(1000);
    }
    printf("open at the end: %ld\n", open_connections);
}
