/* The one-line macros. */

#include <memwatch.h>
#include <stdio.h>
#include <stdlib.h>

static struct {
    int port;
} config;

int main(void) {
    short *pair = (short *)calloc(2, sizeof *pair);
    int unmoved = 0;
    MEMWATCH(config);
    MEMWATCH(unmoved);
    MEMWATCH_BYTES(pair, 4, memwatch.element_type = 'h', memwatch.sample = 2);
    config.port = 80;
    for (short i = 1; i < 5; i++) pair[1] = -i;
    {
        MEMWATCH_LOCAL(int, depth, 41, memwatch.element_type = 'i');
        printf("%d\n", ++*depth); // LOCAL
    }
    return unmoved;
}
