/* Ends its only thread with the bare system call. */
#include "hazard.h"

int main(void) {
    bump();
    syscall(SYS_exit, 7);
}
