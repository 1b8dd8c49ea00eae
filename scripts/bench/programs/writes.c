/* Stores in a loop, and prints the nanoseconds per store. Arguments: where to store, how often, and how many
 * stores to make beforehand, untimed. With -DFLOOR=1, each store is checked and recorded inline, with its
 * time; with -DFLOOR=0, without. */

#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

#define TEN(f, p) f(p##0) f(p##1) f(p##2) f(p##3) f(p##4) f(p##5) f(p##6) f(p##7) f(p##8) f(p##9)
#define HUNDRED(f, p) TEN(f, p##0) TEN(f, p##1) TEN(f, p##2) TEN(f, p##3) TEN(f, p##4) \
    TEN(f, p##5) TEN(f, p##6) TEN(f, p##7) TEN(f, p##8) TEN(f, p##9)
#define THOUSAND(f, p) HUNDRED(f, p##0) HUNDRED(f, p##1) HUNDRED(f, p##2) HUNDRED(f, p##3) HUNDRED(f, p##4) \
    HUNDRED(f, p##5) HUNDRED(f, p##6) HUNDRED(f, p##7) HUNDRED(f, p##8) HUNDRED(f, p##9)
#define EACH(f) THOUSAND(f, many_0) THOUSAND(f, many_1) THOUSAND(f, many_2) THOUSAND(f, many_3) THOUSAND(f, many_4) \
    THOUSAND(f, many_5) THOUSAND(f, many_6) THOUSAND(f, many_7) THOUSAND(f, many_8) THOUSAND(f, many_9)
#define DEFINE(name) volatile long name;
#define ADDRESS(name) &name,

volatile long counter __attribute__((section(".pair"), aligned(64))), neighbour __attribute__((section(".pair")));
EACH(DEFINE)
static volatile long *const many[] = {EACH(ADDRESS)};

#ifdef FLOOR
/* The least that an exact tool must do: look the page up, take a lock, and record the store. */
enum { RECORDS = 1 << 18 };
static volatile char is_watched[1 << 16];
static atomic_int lock;
static volatile struct { uint64_t number, time, ip, address, old, new; } ring[RECORDS];
static _Atomic uint64_t head;

static inline void store(volatile long *place, long value) {
    if (!is_watched[(uint16_t)((uintptr_t)place >> 12)]) {
        *place = value;
        return;
    }
    while (atomic_exchange_explicit(&lock, 1, memory_order_acquire)) {}
    uint64_t number = atomic_load_explicit(&head, memory_order_relaxed);
    typeof(&ring[0]) record = &ring[number % RECORDS];
    record->number = number, record->ip = (uintptr_t)store, record->address = (uintptr_t)place;
    record->time = FLOOR ? __rdtsc() : 0;
    record->old = *place, *place = value, record->new = value;
    atomic_store_explicit(&head, number + 1, memory_order_release);
    atomic_store_explicit(&lock, 0, memory_order_release);
}
#else
#define store(place, value) (*(place) = (value))
#endif

__attribute__((noipa)) static void to_counter(long count) {
    for (long value = 1; value <= count; value++) store(&counter, value);
}

__attribute__((noipa)) static void to_neighbour(long count) {
    for (long value = 1; value <= count; value++) store(&neighbour, value);
}

__attribute__((noipa)) static void to_each(volatile long *const *places, long width, long count) {
    for (long value = 1, at = 0; value <= count; value++, at = at + 1 == width ? 0 : at + 1) store(places[at], value);
}

__attribute__((noipa)) static void work(const char *where, long count) {
    if (!strcmp(where, "counter")) to_counter(count);
    else if (!strcmp(where, "neighbour")) to_neighbour(count);
    else to_each(many, atol(where), count);
    __asm__ volatile("");
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int count, char **arguments) {
    long stores = atol(arguments[2]), before = count > 3 ? atol(arguments[3]) : 0;
#ifdef FLOOR
    is_watched[(uint16_t)((uintptr_t)&counter >> 12)] = 1;
#endif
    work(arguments[1], before);
    if (before) usleep(500000); /* Lets a collector empty its ring. */
    double start = now();
    work(arguments[1], stores);
    printf("%f ns\n", (now() - start) / stores);
}
