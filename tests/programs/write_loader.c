/* Loads the library twice, and calls it each time. */
#include <dlfcn.h>
#include <stdio.h>

int main(int argc, char **argv) {
    for (int round = 0; round < 2; round++) {
        void *library = dlopen(argv[argc - 1], RTLD_NOW | RTLD_LOCAL);
        void (*bump)(void) = dlsym(library, "bump");
        for (int i = 0; i < 3; i++)
            bump();
        printf("%d\n", *(int *)dlsym(library, "state"));
        dlclose(library);
    }
}
