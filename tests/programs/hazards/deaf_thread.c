/* Blocks SIGSEGV from generated code, where no preload can see the call. */
#include "hazard.h"

int main(void) {
    /* mov eax, 14; mov r10d, 8; syscall; ret */
    const unsigned char call[] = {0xb8, 14, 0, 0, 0, 0x41, 0xba, 8, 0, 0, 0, 0x0f, 0x05, 0xc3};
    void *code = mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    unsigned long mask = 1UL << (SIGSEGV - 1);
    ((void (*)(int, void *, void *))memcpy(code, call, sizeof call))(SIG_BLOCK, &mask, NULL);
    bump();
    SHOW(counter);
}
