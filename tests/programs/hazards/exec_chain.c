/* Fails one exec, and then replaces itself with a cleared environment, in another folder. */
#include "hazard.h"

int main(int argc, char **argv, char **environment) {
    bump();
    if (argc > 1) {
        SHOW(environment[0] != NULL);
        return 0;
    }
    SHOW(execl("/etc/passwd", "passwd", NULL) * errno);
    bump();
    assert(chdir("/") == 0);
    fexecve(open(argv[0], O_RDONLY | O_CLOEXEC), (char *[]){argv[0], "again", NULL}, (char *[]){NULL});
}
