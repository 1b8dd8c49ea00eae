/* Allocates and writes before main, and allocates even before any library has started. */
#include "hazard.h"

static char *first;

static void earliest(void) { first = malloc(10); }
__attribute__((used, section(".preinit_array"))) static void (*const entry)(void) = earliest;

__attribute__((constructor)) static void early(void) { bump(); }
__attribute__((destructor)) static void late(void) { bump(); }

int main(void) {
    first = realloc(first, 20);
    SHOW(first != NULL);
    free(first);
}
