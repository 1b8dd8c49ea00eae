/* One block from each allocating function, and one from elsewhere. */
#define _GNU_SOURCE
#include <malloc.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCKS = 10 };
char *volatile blocks[BLOCKS];
const char *volatile word = "eight ch";

__attribute__((noinline)) void make_all(char *foreign) {
    void *aligned;
    blocks[0] = malloc(1);
    blocks[1] = calloc(2, 1);
    blocks[2] = realloc(foreign, 3); // REALLOC
    blocks[3] = reallocarray(NULL, 2, 2);
    blocks[4] = memalign(64, 5);
    blocks[5] = posix_memalign(&aligned, 16384, 6) == 0 ? aligned : NULL;
    blocks[6] = valloc(7);
    blocks[7] = aligned_alloc(8, 8);
    blocks[8] = strdup(word);
    blocks[9] = malloc(1 << 20);
}

int main(void) {
    make_all(strdup(word));
    printf("%.3s %d %d\n", blocks[2], blocks[1][1], (int)((uintptr_t)blocks[5] % 16384));
    for (int i = 0; i < BLOCKS; i++)
        blocks[i][0] = (char)i; // STORE
    blocks[8] = realloc(blocks[8], 5000);
    printf("%s %d\n", blocks[8] + 1, malloc_usable_size(blocks[8]) >= 5000);
    for (int i = 0; i < BLOCKS; i++)
        free(blocks[i]);
}
