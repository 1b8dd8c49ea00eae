/* Stores 1, 2, 3 and so on, as often as the argument says. */
#include <stdlib.h>

volatile long counter;

int main(int argc, char **argv) {
    for (long i = 1, last = atol(argv[argc - 1]); i <= last; i++)
        counter = i;
}
