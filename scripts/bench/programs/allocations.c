/* Keeps a thousand blocks of mixed sizes, and replaces one again and again. */

#include <stdlib.h>

int main(void) {
    static char *volatile blocks[1024];
    unsigned random = 1;
    for (long round = 0; round < 50000000; round++) {
        random = random * 1664525 + 1013904223;
        free(blocks[random >> 22]);
        (blocks[random >> 22] = malloc(16 + (random >> 8) % 500))[0] = 1;
    }
}
