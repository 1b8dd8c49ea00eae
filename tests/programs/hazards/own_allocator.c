/* Has its own allocator, which writes watched memory under its lock, and notices who calls it. */
#include "hazard.h"

static pthread_mutex_t lock = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static _Alignas(16) char pool[1 << 20];
static size_t used;

void *malloc(size_t size) {
    if (pthread_mutex_lock(&lock) != 0)
        abort();
    void *block = pool + used;
    used += (size + 31) & -16;
    bump();
    pthread_mutex_unlock(&lock);
    return block;
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }
void free(void *block) { assert(!block || ((char *)block >= pool && (char *)block < pool + used)); }

static void *elsewhere(void) { return strdup("x"); }

int main(void) {
    for (int i = 0; i < 30; i++)
        free(elsewhere());
    return used < 30 * 32;
}
