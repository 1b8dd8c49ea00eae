/* Finds no descriptor but its own, and closes or replaces all that there could be. */
#include "hazard.h"

int main(void) {
    bump();
    int open_ones = 0;
    for (int descriptor = 0; descriptor < 1024; descriptor++)
        open_ones += fcntl(descriptor, F_GETFD) >= 0;
    SHOW(open_ones);
    for (int descriptor = 3; descriptor < 200; descriptor++)
        dup2(1, descriptor);
    bump();
    closefrom(100);
    bump();
    SHOW(close_range(3, ~0U, 0));
    bump();
    SHOW(open("/dev/null", O_RDONLY));
}
