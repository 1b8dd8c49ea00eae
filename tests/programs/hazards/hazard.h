/* Each program here does one thing that a preload could break, and writes `counter` a known number of times. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096 };

long counter;

static inline void bump(void) { __atomic_add_fetch(&counter, 1, __ATOMIC_SEQ_CST); }

static inline void bump_times(int times) {
    while (times-- > 0)
        bump();
}

/* Unbuffered, so that it survives a crash and is not doubled by a fork. */
#define SHOW(value) dprintf(1, "%s = %ld\n", #value, (long)(value))

static inline int status_of(pid_t child) {
    int status;
    assert(waitpid(child, &status, 0) == child);
    return status;
}

static inline void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = handler;
    action.sa_flags = SA_SIGINFO | flags;
    assert(sigaction(signal, &action, NULL) == 0);
}

static inline int is_blocked(int signal) {
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    return sigismember(&mask, signal);
}

static inline void change_mask(int how, int signal) {
    sigset_t mask;
    sigemptyset(&mask);
    sigaddset(&mask, signal);
    pthread_sigmask(how, &mask, NULL);
}

static inline pthread_t start(void *(*body)(void *), void *argument) {
    pthread_t thread;
    assert(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

/* Waits until the thread sleeps in this system call. */
static inline void await_call(const volatile pid_t *thread, int number) {
    for (int found = -1; found != number; usleep(1000)) {
        char path[64];
        snprintf(path, sizeof path, "/proc/self/task/%d/syscall", *thread);
        FILE *file = fopen(path, "r");
        if (file && fscanf(file, "%d", &found) >= 0)
            fclose(file);
    }
}

#define HANDLER(name) static void name(int signal, siginfo_t *info, void *context)
