/* Detaches as a daemon does: forks twice, leaves its session and its folder, closes everything. */
#include "hazard.h"
#include <sys/stat.h>

int main(void) {
    int alive[2];
    char byte;
    assert(pipe(alive) == 0);
    if (fork() == 0) {
        assert(daemon(0, 0) == 0);
        dup2(alive[1], 3);
        closefrom(4);
        umask(0777);
        bump_times(3);
        exit(0);
    }
    close(alive[1]);
    SHOW(read(alive[0], &byte, 1));
}
