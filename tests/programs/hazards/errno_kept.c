/* Neither a write nor an allocation changes errno. */
#include "hazard.h"

int main(void) {
    SHOW(errno);
    for (int i = 0; i < 40; i++) {
        errno = 1234;
        bump();
        free(malloc(8));
        assert(errno == 1234);
    }
    volatile size_t huge = -1;
    SHOW(realloc(malloc(1), huge / 2) == NULL && errno == ENOMEM);
}
