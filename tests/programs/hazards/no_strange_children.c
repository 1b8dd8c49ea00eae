/* Has no child but its own, and libc takes it for single-threaded. */
#include "hazard.h"
#include <sys/single_threaded.h>

int main(void) {
    bump();
    SHOW(waitpid(-1, NULL, __WALL | WNOHANG) * errno);
    SHOW(__libc_single_threaded);
}
