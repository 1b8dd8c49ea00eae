/* Changes its ids, as far as any user may, and makes itself undumpable as dropping root does. */
#include "hazard.h"
#include <sys/prctl.h>

int main(void) {
    bump();
    SHOW(setresgid(getgid(), getgid(), getgid()));
    SHOW(setuid(getuid()));
    SHOW(seteuid(0) * errno);
    prctl(PR_SET_DUMPABLE, 0);
    bump_times(40);
    if (fork() == 0)
        bump(), _exit(0);
    SHOW(wait(NULL) > 0);
}
