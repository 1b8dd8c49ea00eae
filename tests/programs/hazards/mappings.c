/* Discards, moves, replaces and unmaps watched pages. They behave as private memory does. */
#include "hazard.h"
#define MEMWATCH_OPTIONAL
#include <memwatch.h>

_Alignas(PAGE) long initialized[PAGE / 8] = {5};

static long *watched_pages(void) {
    memwatch_variable variable;
    long *pages = mmap(NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memwatch_register_variable)
        assert(memwatch_register_variable(pages + PAGE / 8, 8, NULL, "counter", &variable) == 0);
    pages[0] = 1, pages[PAGE / 8] = 2;
    return pages;
}

int main(void) {
    long *pages = watched_pages();
    SHOW(madvise(pages, 3 * PAGE, MADV_DONTNEED));
    SHOW(pages[0] + pages[PAGE / 8]);
    initialized[0] = 6;
    SHOW(madvise(initialized, PAGE, MADV_DONTNEED));
    SHOW(initialized[0]);

    pages = mremap(watched_pages(), 3 * PAGE, 4096 * PAGE, MREMAP_MAYMOVE);
    SHOW(pages[0] + pages[PAGE / 8]++ + pages[4000 * PAGE / 8]);
    pages = watched_pages();
    SHOW(mmap(pages, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == pages);
    SHOW(pages[PAGE / 8]++);
    pages = watched_pages();
    SHOW(munmap(pages, 3 * PAGE));
    SHOW(msync(pages + PAGE / 8, PAGE, MS_ASYNC) * errno);
}
