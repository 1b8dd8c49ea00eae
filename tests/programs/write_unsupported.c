/* xsave has no fixed size, so it is not replayed. */
#include <stdio.h>

_Alignas(64) unsigned char area[1024];

int main(void) {
    __asm__ volatile("xsave %0" : "+m"(area) : "a"(3), "d"(0)); // XSAVE
    area[1000] = 1; // AFTER
    printf("%x\n", area[0] | area[1] << 8);
}
