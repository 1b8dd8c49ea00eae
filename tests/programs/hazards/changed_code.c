/* Makes its own hot code writable, reads it, and changes it. */
#include "hazard.h"

void add_one(void);
__asm__(".text; add_one: addq $1, counter(%rip); ret");

int main(void) {
    unsigned char *code = (unsigned char *)add_one, before[8];
    memcpy(before, code, sizeof before);
    for (int i = 0; i < 40; i++)
        add_one();
    SHOW(mprotect((void *)((size_t)code & -PAGE), PAGE, PROT_READ | PROT_WRITE | PROT_EXEC));
    SHOW(memcmp(before, code, sizeof before));
    code[7] = 100;
    for (int i = 0; i < 40; i++)
        add_one();
    SHOW(counter);
}
