/* Protects the watched page itself, and must then fault there. */
#include "hazard.h"

static sigjmp_buf *escape_route(void) {
    static __thread sigjmp_buf escape;
    return &escape;
}

static void *page(void) { return (void *)((size_t)&counter & -PAGE); }

HANDLER(on_fault) {
    mprotect(page(), PAGE, PROT_READ | PROT_WRITE);
    SHOW(info->si_addr == &counter);
    SHOW(info->si_code);
    siglongjmp(*escape_route(), 1);
}

int main(void) {
    handle(SIGSEGV, on_fault, 0);
    bump_times(40);
    int zeros = open("/dev/zero", O_RDONLY);
    mprotect(page(), PAGE, PROT_READ);
    SHOW(read(zeros, &counter, 1) * errno);
    if (!sigsetjmp(*escape_route(), 1))
        bump();
    bump();
    SHOW(counter);
}
