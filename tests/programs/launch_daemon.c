// Leaves a daemon that writes while the launcher exits, and goes on until the file "stop" appears.
// The daemon leaves its count of writes in the file "count". It first waits for as many milliseconds
// as its argument says.
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

volatile long counter;

int main(int argc, char **argv) {
  if (daemon(1, 0) != 0)
    return 1;
  alarm(60);
  usleep(argc > 1 ? 1000 * atoi(argv[1]) : 0);
  while (access("stop", F_OK) != 0) {
    counter++;
    usleep(100);
  }
  // More than a ring holds, so someone must be collecting.
  for (int i = 0; i < 100000; i++)
    counter++;
  FILE *count = fopen("count.new", "w");
  fprintf(count, "%ld", counter);
  fclose(count);
  return rename("count.new", "count");
}
