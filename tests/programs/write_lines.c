/* Stores of its own, through libc, and from an inlined function. */
#include <string.h>

struct peer { int port; char host[12]; };
struct { int timeout; double ratio; struct peer peers[3]; } config;
long table[8];
volatile size_t length = 6;

static inline __attribute__((always_inline)) void set_port(int index, int port) {
    *(volatile int *)&config.peers[index].port = port; // INLINED
}

int main(void) {
    *(volatile int *)&config.timeout = 30; // FIRST
    *(volatile int *)&config.timeout = 30; // SAME
    *(volatile double *)&config.ratio = 0.5;
    set_port(2, 8080); // CALLER
    memcpy(config.peers[1].host, "local", length); // MEMCPY
    for (int i = 0; i < 8; i++)
        ((volatile long *)table)[i] = i + 1;
    return 0;
}
