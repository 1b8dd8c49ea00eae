/* Functions that the optimiser inlines, clones, splits and discards. */
#include <stdlib.h>
#include <string.h>

char buffer[64];
volatile int counter;
void *volatile sink;

static inline __attribute__((always_inline)) void make_node(size_t size) {
    sink = malloc(size); // allocate
}

static __attribute__((noinline)) void cloned(int unused, int value) {
    (void)unused;
    counter = value; // cloned
}

__attribute__((cold, noinline)) void complain(void) { counter = -1; }

__attribute__((noinline)) void split(int value) {
    if (value == 42) {
        complain();
        abort();
    }
    counter = value;
}

__attribute__((noinline)) void copy(const char *text, size_t size) {
    memcpy(buffer, text, size); // copy
    counter = 1;
}

/* Large enough to reach from address 0, where the linker leaves it, over the real code. */
void discarded(void) {
    __asm__ volatile(".fill 4000, 1, 0x90");
    make_node(1);
    __asm__ volatile(".fill 20000, 1, 0x90");
}

int main(int argc, char **argv) {
    make_node(8); // first call
    cloned(1, argc);
    split(argc);
    copy(*argv, (size_t)argc);
    make_node(16); // second call
    return 0;
}
