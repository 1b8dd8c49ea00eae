/* An overflow, an underflow and a write after free. Then many short lives. */
#include <stdlib.h>

volatile size_t size = 10;

/* Optimised, this jumps to malloc and leaves no frame. */
__attribute__((noinline)) void *make_node(void) {
    return malloc(size); // MALLOC
}

void *(*volatile make)(void) = make_node;
void (*volatile release)(void *) = free;

int main(int argc, char **argv) {
    volatile char *node = make();
    node[9] = 1; // INSIDE
    node[10] = 2; // PAST
    *(volatile int *)(node + 8) = 0x04030201; // ACROSS
    node[-1] = 0; // BEFORE
    release((void *)node); // FREE
    node[0] = 3; // LATE
    for (int i = atoi(argv[argc - 1]); i > 0; i--)
        release(make());
}
