/* The loader judges dlopen and dlsym by their caller: its run path, and its place in the order. */
#include "hazard.h"
#include <dlfcn.h>

int main(void) {
    bump();
    void *library = dlopen("libwrite_library.so", RTLD_NOW);
    SHOW(library != NULL);
    SHOW(dlsym(RTLD_NEXT, "malloc") == dlsym(dlopen("libc.so.6", RTLD_NOW), "malloc"));
    SHOW(dlerror() == NULL);
    SHOW(dlclose(library));
    SHOW(dlopen("libwrite_library.so", RTLD_NOW | RTLD_NOLOAD) == NULL);
    bump();
}
