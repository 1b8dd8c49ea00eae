// Stores of several kinds into globals, for a static build. The argument picks a case.
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

long counter = 100;
struct {
  int port, timeout;
  char name[8];
  long spare[4];
} config;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void *add(void *unused) {
  for (int i = 0; i < 200; i++) {
    pthread_mutex_lock(&lock);
    counter += 3; // ADD
    pthread_mutex_unlock(&lock);
  }
  return unused;
}

static void *subtract(void *unused) {
  for (int i = 0; i < 200; i++) {
    pthread_mutex_lock(&lock);
    counter -= 1; // SUBTRACT
    pthread_mutex_unlock(&lock);
  }
  return unused;
}

static void *race(void *unused) {
  for (int i = 0; i < 1000; i++)
    __atomic_add_fetch(&counter, 1, __ATOMIC_SEQ_CST);
  return unused;
}

static void together(void *(*first)(void *), void *(*second)(void *)) {
  pthread_t threads[2];
  pthread_create(&threads[0], NULL, first, NULL);
  pthread_create(&threads[1], NULL, second, NULL);
  for (int i = 0; i < 2; i++)
    pthread_join(threads[i], NULL);
}

static void kinds(const char *name) {
  long wrong = 0;
  config.timeout = 30; // FIELD
  config.timeout = 30;
  config.port = 1;
  memcpy(config.name, name, strlen(name) - 1); // COPY
  __atomic_compare_exchange_n(&counter, &wrong, 1, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
  __atomic_exchange_n(&counter, wrong + 1, __ATOMIC_SEQ_CST);
  void *place = &counter;
  long count = 1;
  __asm__ volatile("rep stosq" : "+D"(place), "+c"(count) : "a"(102L) : "memory"); // REPEAT
  if (fork() == 0) {
    counter = 7;
    _exit(0);
  }
  wait(NULL);
  if (read(0, &counter, 1) != 1)
    puts("no input");
}

int main(int argc, char **argv) {
  if (strcmp(argv[1], "threads") == 0)
    together(add, subtract);
  else if (strcmp(argv[1], "race") == 0)
    together(race, race);
  else
    kinds(argv[1]);
  printf("%ld\n", counter);
}
