/* Local variables, in each way that a call can go. */

#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static jmp_buf out;

__attribute__((noipa)) static void set(volatile int *place, int value) {
    *place = value; // SET
}

__attribute__((noipa)) static double parse(int levels, int a, int b, int c, int d, int e, int f, int g) {
    volatile int depth = levels; // FIRST
    set(&depth, levels);
    if (levels > 1) parse(levels - 1, a, b, c, d, e, f, g);
    return depth + g + 0.5;
}

__attribute__((noipa)) static void leave(void) {
    volatile int left = 1;
    if (left) longjmp(out, 1);
}

__attribute__((noipa)) static int receive(void) {
    int ends[2];
    char text[100];
    volatile int number = 0;
    if (pipe(ends) || write(ends[1], "abcdefgh", 8) != 8 || read(ends[0], (int *)&number, 4) != 4) return 0; // NUMBER
    if (read(ends[0], text, 4) != 4) return 0; // TEXT
    if (!fork()) {
        set(&number, 9);
        _exit(0);
    }
    wait(NULL);
    return number + text[0];
}

static void *in_thread(void *unused) {
    parse(1, 0, 0, 0, 0, 0, 0, 0);
    return unused;
}

int main(int count, char **arguments) {
    pthread_t thread;
    printf("%f\n", parse(count > 1 ? 6 : 2, 1, 2, 3, 4, 5, 6, 7));
    if (!setjmp(out)) leave();
    pthread_create(&thread, NULL, in_thread, arguments);
    pthread_join(thread, NULL);
    printf("%d\n", receive());
}
