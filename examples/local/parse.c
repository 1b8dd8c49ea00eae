/* The month is read as a long, which reaches into the year beside it. */

#include <stdio.h>
#include <stdlib.h>

static void read_number(const char *text, void *out) {
    *(long *)out = strtol(text, NULL, 10);
}

static void parse(const char *text) {
    struct {
        int month, year;
    } date = {.year = atoi(text)};
    read_number(text + 5, &date.month);
    printf("%d-%02d\n", date.year, date.month);
}

int main(void) { parse("1969-07"); }
