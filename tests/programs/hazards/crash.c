/* Writes, and then dies in the way that its argument names. */
#include "hazard.h"

static int is(const char *how, const char *name) { return strcmp(how, name) == 0; }

int main(int argc, char **argv) {
    const char *how = argv[argc - 1];
    void *(*volatile allocate)(size_t) = malloc;
    void (*volatile release)(void *) = free;
    volatile int zero = 0;
    bump_times(100);
    if (is(how, "blocked"))
        change_mask(SIG_BLOCK, SIGSEGV);
    if (is(how, "segv") || is(how, "blocked"))
        *(volatile int *)8 = 1;
    if (is(how, "misaligned"))
        __asm__ volatile("movaps %%xmm0, (%0)" : : "r"((size_t)&counter | 1) : "memory");
    if (is(how, "bus"))
        *(char *)mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, memfd_create("empty", 0), 0) = 1;
    if (is(how, "divide"))
        return argc / zero;
    if (is(how, "trap"))
        __asm__ volatile("int3");
    if (is(how, "abort"))
        abort();
    if (is(how, "double_free")) {
        void *block = allocate(24);
        release(block), release(block);
    }
    if (is(how, "_exit"))
        _exit(3);
    raise(is(how, "term") ? SIGTERM : SIGKILL);
}
