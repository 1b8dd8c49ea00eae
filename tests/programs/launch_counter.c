// Writes a global three times, then exits with the code given, or dies of signal n if given -n.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

volatile long counter;

static void bump(void) {
  counter++; // INCREMENT
}

int main(int argc, char **argv) {
  int ending = argc > 1 ? atoi(argv[1]) : 0;
  for (int i = 0; i < 3; i++)
    bump();
  printf("%ld\n", counter);
  fflush(stdout);
  if (ending < 0)
    raise(-ending);
  return ending;
}
