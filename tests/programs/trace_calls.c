/* Scoped traces. Each finding is checked here. */

#define _GNU_SOURCE
#define MEMWATCH_OPTIONAL
#include <assert.h>
#include <memwatch.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <zlib.h>

#define IS(range, start, len) assert((range).address == (void *)(start) && (range).size == (len))

static memwatch_trace *begin(void *address, size_t size, unsigned flags) {
    memwatch_trace *trace;
    assert(!memwatch_trace_begin(&(memwatch_range){address, size}, 1, flags, &trace));
    return trace;
}

static void end(memwatch_trace *trace) { assert(!memwatch_trace_end(trace) && trace->exact); }

static void zlib(void) {
    enum { INPUT = 50000, ROOM = 30000, GUARD = 4096 };
    unsigned char *input = malloc(INPUT), *output = malloc(GUARD + ROOM + GUARD), *back = malloc(INPUT);
    for (int i = 0; i < INPUT; i++) input[i] = "memwatch"[rand() % 8];
    uLongf size = ROOM, back_size = INPUT;
    memwatch_trace *trace;
    assert(!memwatch_trace_begin((memwatch_range[]){{input, INPUT}, {output, GUARD + ROOM + GUARD}}, 2, 0, &trace));
    int status = compress2(output + GUARD, &size, input, INPUT, 6);
    end(trace);
    assert(status == Z_OK && trace->read_count == 1 && trace->write_count == 1 && trace->allocation_count >= 4);
    IS(trace->reads[0], input, INPUT);
    IS(trace->writes[0], output + GUARD, size);
    for (size_t i = 0; i < trace->allocation_count; i++) assert(trace->allocations[i].made && trace->allocations[i].freed);
    assert(uncompress(back, &back_size, output + GUARD, size) == Z_OK && !memcmp(back, input, INPUT));
    assert(memwatch_trace_end(trace) == -ENOENT && !memwatch_trace_free(trace) && memwatch_trace_free(trace) == -ENOENT);
}

static void on_signal(int signal) { (void)signal; }

static void on_the_stack_with_two_operands(void) {
    char bytes[64] = "abcdefgh", *from = bytes, *to = bytes + 32;
    long count = 8;
    signal(SIGUSR1, on_signal);
    memwatch_trace *trace = begin(bytes, sizeof bytes, 0);
    __asm__ volatile("rep movsb" : "+S"(from), "+D"(to), "+c"(count) : : "memory");
    raise(SIGUSR1);
    end(trace);
    assert(trace->read_count == 1 && trace->write_count == 1 && !strcmp(bytes + 32, "abcdefgh"));
    IS(trace->reads[0], bytes, 8);
    IS(trace->writes[0], bytes + 32, 8);
}

static void blocks(void) {
    void *volatile older = malloc(1);
    memwatch_trace *trace = begin(NULL, 0, 0);
    free(older);
    void *kept = realloc(calloc(3, 100), 100000), *aligned;
    assert(!realloc(kept, (size_t)-1 / 2) && !posix_memalign(&aligned, 64, 7));
    char *pages = mmap(NULL, 8192, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    munmap(pages, 4096);
    end(trace);
    const size_t wanted[][3] = {{0, 0, 1}, {300, 1, 1}, {100000, 1, 0}, {7, 1, 0}, {4096, 1, 1}, {4096, 1, 0}};
    assert(trace->allocation_count == 4 && trace->mapping_count == 2);
    for (int i = 0; i < 6; i++) {
        memwatch_block block = i < 4 ? trace->allocations[i] : trace->mappings[i - 4];
        assert(block.size == wanted[i][0] && block.made == wanted[i][1] && block.freed == wanted[i][2]);
    }
    IS(trace->mappings[1], pages + 4096, 4096);
}

static long table[4][100];

static void *fill(void *row) {
    for (int i = 0; i < 50; i++) ((long *)row)[i] = ((long *)row)[i + 50];
    void *volatile block = malloc(12345);
    return block;
}

static size_t count_of(memwatch_trace *trace, size_t size) {
    size_t count = 0;
    for (size_t i = 0; i < trace->allocation_count; i++) count += trace->allocations[i].size == size;
    return count;
}

static void *trace_own_row(void *row) {
    memwatch_trace *trace = begin(row, sizeof table[0], 0);
    fill(row);
    end(trace);
    assert(trace->write_count == 1 && count_of(trace, 12345) == 1);
    IS(trace->writes[0], row, 400);
    return NULL;
}

static void on_four_threads(void *(*work)(void *)) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) assert(!pthread_create(&threads[i], NULL, work, table[i]));
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
}

int main(void) {
    memwatch_trace *trace;
    assert(memwatch_trace_begin(&(memwatch_range){(void *)8, 8}, 1, 0, &trace) == -EFAULT);
    assert(memwatch_trace_begin(NULL, 0, 2, &trace) == -EINVAL);
    zlib();
    on_the_stack_with_two_operands();
    blocks();
    trace = begin(table, sizeof table, 0);
    on_four_threads(fill);
    end(trace);
    assert(trace->read_count == 4 && trace->write_count == 4 && count_of(trace, 12345) == 4);
    for (int i = 0; i < 4; i++) {
        IS(trace->writes[i], table[i], 400);
        IS(trace->reads[i], table[i] + 50, 400);
    }
    on_four_threads(trace_own_row);
}
