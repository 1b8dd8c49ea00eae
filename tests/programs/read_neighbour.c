/* Uses a watched variable's neighbours as a program would: as a lock, as an argument of exec, and for a crash. */

#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

struct {
    long total;
    pthread_mutex_t lock;
    char word[8], *arguments[3];
} all __attribute__((aligned(4096))) = {0, PTHREAD_MUTEX_INITIALIZER, "hello", {"echo", all.word}};

static void *add(void *unused) {
    for (int i = 0; i < 300; i++) {
        pthread_mutex_lock(&all.lock);
        all.total++;
        pthread_mutex_unlock(&all.lock);
    }
    return unused;
}

int main(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) pthread_create(&threads[i], NULL, add, NULL);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    if (!vfork()) execv("/bin/echo", all.arguments);
    wait(NULL);
    dprintf(1, "%ld\n", all.total);
    mprotect(&all, 4096, PROT_NONE);
    return *(volatile long *)&all.total;
}
