/* Counts for ever. After each write it notes, in the file `progress`, that it has got past it. */
#include "hazards/hazard.h"

int main(void) {
    int file = open("progress", O_RDWR | O_CREAT, 0644);
    assert(ftruncate(file, 16) == 0);
    volatile long *progress = mmap(NULL, 16, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    progress[1] = getpid();
    for (long i = 1;; i++) {
        bump();
        progress[0] = i;
        if (i % 64 == 0)
            usleep(200);
    }
}
