/* One of many lines of settings is no number, and sets the port to zero. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct {
    int port, workers;
} config = {80, 1};

static void apply(const char *setting) {
    if (!strncmp(setting, "port", 4)) config.port = atoi(strchr(setting, '=') + 1);
    if (!strncmp(setting, "workers", 7)) config.workers = atoi(strchr(setting, '=') + 1);
}

int main(void) {
    const char *settings[] = {"port=8080", "workers=4", "portal=https://example.org", "workers=8"};
    for (int i = 0; i < 4; i++) apply(settings[i]);
    printf("port %d\n", config.port);
}
