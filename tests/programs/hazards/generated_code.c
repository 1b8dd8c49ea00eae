/* Writes from code that it makes and then changes, at one address. */
#include "hazard.h"

int main(void) {
    unsigned char *code = mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    const unsigned char add[] = {0x48, 0x83, 0x07, 1, 0xc3}; /* add qword [rdi], 1; ret */
    memcpy(code, add, sizeof add);
    for (int i = 0; i < 120; i++) {
        code[3] = i / 100 + 1;
        ((void (*)(long *))code)(&counter);
    }
    SHOW(counter);
    SHOW(code[0] == add[0]);
}
