/* Makes calls that the kernel refuses to a process with a second thread. */
#include "hazard.h"
#include <sched.h>

int main(void) {
    bump();
    SHOW(unshare(CLONE_THREAD | CLONE_SIGHAND | CLONE_VM));
    bump();
    for (int round = 0; round < 50; round++) {
        assert(syscall(SYS_unshare, CLONE_VM) == 0);
        bump();
    }
    SHOW(unshare(CLONE_NEWUSER));
    bump();
}
