// Does what ptrace could disturb, for a static build. With arguments, it runs them in an empty environment.
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/wait.h>
#include <unistd.h>

static char **command;
static char *empty[] = {"ONLY=this", NULL};

static void report(int signal) { printf("signal %d\n", signal); }

static void *replace(void *unused) {
  execve(command[0], command, empty);
  return unused;
}

// A child's end sends SIGCHLD, which is ignored, and so must not end the wait.
static void wait_through_signal(void) {
  struct epoll_event event;
  int poller = epoll_create1(0);
  if (fork() == 0) {
    usleep(20000);
    _exit(3);
  }
  int result = epoll_wait(poller, &event, 1, 200), status;
  printf("epoll_wait %d %s\n", result, result < 0 ? strerror(errno) : "");
  wait(&status);
  printf("child %d\n", WEXITSTATUS(status));
}

static void stop_and_continue_child(void) {
  int status;
  pid_t child = fork();
  if (child == 0) {
    raise(SIGSTOP);
    raise(SIGTRAP);
    _exit(0);
  }
  waitpid(child, &status, WUNTRACED);
  printf("stopped by %d\n", WSTOPSIG(status));
  usleep(20000);
  printf("still there %d\n", waitpid(child, &status, WNOHANG) == 0);
  kill(child, SIGCONT);
  waitpid(child, &status, 0);
  printf("killed by %d\n", WTERMSIG(status));
}

int main(int argc, char **argv) {
  setvbuf(stdout, NULL, _IONBF, 0);
  if (argc == 1) {
    wait_through_signal();
    stop_and_continue_child();
    signal(SIGTRAP, report);
    __asm__ volatile("int3");
    return 5;
  }
  pid_t child;
  pthread_t thread;
  command = argv + 1;
  posix_spawn(&child, command[0], NULL, NULL, command, empty);
  waitpid(child, NULL, 0);
  pthread_create(&thread, NULL, replace, NULL);
  pthread_join(thread, NULL);
  return 1;
}
