// Counts to argv[1], and reports all by which it could notice a helper process. With argv[2], it
// then execs itself, or is killed.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

volatile long counter, counter_too;

static void report(void) {
  sigset_t pending;
  sigpending(&pending);
  int no_children = waitpid(-1, NULL, WNOHANG) < 0 && errno == ECHILD, open = 0;
  for (int fd = 0; fd < 256; fd++)
    open += fcntl(fd, F_GETFD) >= 0;
  printf("no children %d, SIGCHLD %d, SIGPIPE %d, descriptors %d\n", no_children,
         sigismember(&pending, SIGCHLD), sigismember(&pending, SIGPIPE), open);
  fflush(stdout);
}

int main(int argc, char **argv) {
  sigset_t noticed;
  sigemptyset(&noticed);
  sigaddset(&noticed, SIGCHLD);
  sigaddset(&noticed, SIGPIPE);
  sigprocmask(SIG_BLOCK, &noticed, NULL);
  // An orphan comes back to a subreaper, as it does to the first process of a container.
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  for (long i = atol(argv[1]); i > 0; i--)
    counter++;
  if (argc > 2 && !strcmp(argv[2], "kill"))
    raise(SIGKILL);
  for (int i = 0; argc > 2 && i < 4; i++) {
    usleep(100000);
    report();
    closefrom(3);
  }
  if (argc > 2 && !strcmp(argv[2], "exec"))
    execl(argv[0], argv[0], argv[1], "linger", NULL);
}
