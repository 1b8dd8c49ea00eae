// Speaks to MariaDB by hand, as the user "plain", who has no password. For a static build.
#include <arpa/inet.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

static int link_;
static char packet[256];

static void check(int is_well) {
  if (!is_well)
    exit(1);
}

// Each packet comes in two calls, of two kinds.
static void receive(void) {
  unsigned char header[4];
  check(read(link_, header, 4) == 4);
  struct iovec part = {packet, header[0]};
  check(recvmsg(link_, &(struct msghdr){.msg_iov = &part, .msg_iovlen = 1}, MSG_WAITALL) == header[0]);
}

static void run(const char *text) {
  char header[5] = {strlen(text) + 1, 0, 0, 0, 3};
  struct iovec parts[] = {{header, 5}, {(char *)text, strlen(text)}};
  check(writev(link_, parts, 2) > 0);
  receive();
}

static void ignore(int signal) {}

static void report(void *unused) { puts("cleaned up"); }

static void *wait_for_good(void *unused) {
  pthread_cleanup_push(report, NULL);
  receive();
  pthread_cleanup_pop(0);
  return unused;
}

int main(void) {
  struct sockaddr_in address = {AF_INET, htons(atoi(getenv("DB_PORT"))), {htonl(INADDR_LOOPBACK)}};
  link_ = socket(AF_INET, SOCK_STREAM, 0);
  check(connect(link_, (struct sockaddr *)&address, sizeof address) == 0);
  receive();
  char login[43] = {39, 0, 0, 1, 0x01, (char)0x82, 0, 0, 0, 0, 0, 1, 8};
  strcpy(login + 36, "plain");
  check(send(link_, login, sizeof login, 0) == sizeof login);
  receive();
  run("do 1"); // FIRST

  int copy = dup(link_);
  close(link_);
  link_ = copy;
  sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore, .sa_flags = SA_RESTART}, NULL);
  setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL);
  run("do sleep(0.05)");
  for (int i = 0; i < 200; i++)
    run("do 2");
  setitimer(ITIMER_REAL, &(struct itimerval){{0}}, NULL);

  pthread_t thread;
  pthread_create(&thread, NULL, wait_for_good, NULL);
  usleep(20000);
  pthread_cancel(thread);
  pthread_join(thread, NULL);

  if (fork() == 0) {
    run("do 3");
    _exit(0);
  }
  wait(NULL);
  run("wrong");
  return close(link_);
}
