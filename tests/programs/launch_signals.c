// Reports each signal that it gets and each line that it reads. Ends at signal 41, or the line "quit".
// With an argument, it first makes a process group of its own, as `timeout` does.
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void report(int signal) {
  char line[] = {'g', 'o', 't', ' ', '0' + signal / 10, '0' + signal % 10, '\n'};
  if (write(1, line, sizeof line) < 0 || signal == 41)
    _exit(0);
}

int main(int argc, char **argv) {
  if (argc > 1)
    setpgid(0, 0);
  struct sigaction action = {.sa_handler = report, .sa_flags = SA_RESTART};
  sigfillset(&action.sa_mask);
  int signals[] = {SIGHUP, SIGINT, SIGUSR1, SIGTERM, 40, 41};
  for (size_t i = 0; i < sizeof signals / sizeof *signals; i++)
    sigaction(signals[i], &action, NULL);
  setvbuf(stdout, NULL, _IOLBF, 0);
  printf("ready %d\n", getpid());
  char line[80];
  while (fgets(line, sizeof line, stdin)) {
    if (strcmp(line, "quit\n") == 0)
      return 7;
    printf("read %s", line);
  }
  for (;;)
    pause();
}
