/* Each field takes a few values. With an argument, it ends in a crash. */

#include <stdio.h>
#include <string.h>

struct {
    int port;
    enum { IDLE, BUSY, BROKEN } mode;
    double rate;
    char name[8];
} config = {.port = 1};

static void set_port(int port) {
    config.port = port; // GUILTY
    config.rate += 0.25;
}

int main(int count, char **arguments) {
    for (int port = 40; port >= -1; port--) set_port(port);
    config.mode = BUSY;
    config.mode = BROKEN; // MODE
    config.name[0] = 'x'; // NAME
    if (count > 1) *(volatile int *)8 = 0; // CRASH
    printf("port %d\n", config.port);
}
