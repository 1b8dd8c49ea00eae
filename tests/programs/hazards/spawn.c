/* Starts itself through posix_spawn and system, with and without an environment. */
#include "hazard.h"
#include <spawn.h>

int main(int argc, char **argv, char **environment) {
    bump();
    if (argc > 1) {
        SHOW(argv[1][0] == 'e' && environment[0] != NULL);
        return 5;
    }
    pid_t child;
    posix_spawn(&child, argv[0], NULL, NULL, (char *[]){argv[0], "empty", NULL}, (char *[]){NULL});
    SHOW(status_of(child));
    SHOW(posix_spawnp(&child, "no-such-program", NULL, NULL, argv, environment));
    char command[PAGE];
    snprintf(command, sizeof command, "%s full", argv[0]);
    SHOW(system(command));
    bump();
}
