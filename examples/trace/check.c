/* A binding's test: does each compressor stay within its output, and free what it allocates? */

#define MEMWATCH_OPTIONAL
#include <memwatch.h>
#include <stdio.h>
#include <zlib.h>

enum { ROOM = 512 };
static unsigned char input[10000], output[2 * ROOM];

static void with_compress2(void) {
    uLongf size = ROOM;
    compress2(output, &size, input, sizeof input, 9);
}

/* It claims the size of a wrong buffer, and forgets deflateEnd. */
static void with_own_wrapper(void) {
    z_stream stream = {.next_in = input, .avail_in = sizeof input, .next_out = output, .avail_out = sizeof output};
    deflateInit(&stream, Z_NO_COMPRESSION);
    deflate(&stream, Z_FINISH);
}

static void check(const char *name, void (*call)(void)) {
    memwatch_trace *trace;
    if (!memwatch_trace_begin || memwatch_trace_begin(&(memwatch_range){output + ROOM, ROOM}, 1, 0, &trace)) return;
    call();
    memwatch_trace_end(trace);
    size_t past = 0, leaks = 0;
    for (size_t i = 0; i < trace->write_count; i++) past += trace->writes[i].size;
    for (size_t i = 0; i < trace->allocation_count; i++) leaks += !trace->allocations[i].freed;
    printf("%s: %zu bytes past the output, %zu blocks leaked\n", name, past, leaks);
    memwatch_trace_free(trace);
}

int main(void) {
    check("compress2", with_compress2);
    check("our wrapper", with_own_wrapper);
}
