/* The C API of memwatch: watch memory that the program names itself.
 *
 * Link with -lmemwatch, or define MEMWATCH_OPTIONAL before including this file and link with nothing:
 * the functions are then null unless the library is preloaded. The macros at the end need neither.
 *
 * Each call returns 0 or a negative errno value, and leaves errno alone. -ENOSYS means that memwatch did not
 * start in this process. All may be called from any thread. */
#ifndef MEMWATCH_H
#define MEMWATCH_H

#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifdef MEMWATCH_OPTIONAL
#define MEMWATCH_API __attribute__((weak))
#else
#define MEMWATCH_API
#endif

typedef struct {
    char id[37];   /* the variable_id in the log */
    void *address; /* where the program must use the value; differs if it was relocated */
} memwatch_variable;

/* For a switch: take the process's setting. */
#define MEMWATCH_INHERIT (-1)

typedef struct {
    size_t size;             /* sizeof(memwatch_options), so that fields can be added */
    int track_threads;       /* switch: put the thread's id in events */
    int track_sql;           /* switch: log a store as one into a parameter while the variable is bound */
    int track_locals;        /* switch: relocate a stack value to a watched page */
    uint32_t mutation_depth; /* most old and new bytes kept per event; 0 for the process's setting */
    const char *output_dir;  /* another folder for this variable's events, or NULL */
    uint64_t sample;         /* log one write in this many; 0 for the process's setting */
    uint64_t max_events;     /* log at most this many writes; 0 for the process's setting */
    int track_reads;         /* switch: log reads too */
    int element_type;        /* gives events typed values: one of b B h H i I l L q Q e f d ? c P, as in Python's
                                struct module, for one such element or an array; 0 for none */
} memwatch_options;

/* The process's settings: memwatch_options options = MEMWATCH_OPTIONS_INIT; */
#define MEMWATCH_OPTIONS_INIT \
    { sizeof(memwatch_options), MEMWATCH_INHERIT, MEMWATCH_INHERIT, MEMWATCH_INHERIT, 0, NULL, 0, 0, MEMWATCH_INHERIT, 0 }

/* Starts to watch `size` bytes. `options` and `name` may be NULL.
 *
 * A value on the stack needs track_locals. It is copied to a watched page, which out->address points to until
 * the variable is unregistered. Nothing is copied back.
 *
 * -EINVAL  a null pointer, a size of 0, a bad option, or a stack value without track_locals
 * -EFAULT  the memory cannot be read
 * -ENOMEM  a limit is reached, which the log explains */
MEMWATCH_API int memwatch_register_variable(void *address, size_t size, const memwatch_options *options,
                                            const char *name, memwatch_variable *out);

/* Ends the watch. In this call and the next two, an id that is not watched gives -ENOENT. */
MEMWATCH_API int memwatch_unregister_variable(const char *id);

/* Copies the whole variable into `bytes`, with no store half done. -ERANGE if `size` is too small for that. */
MEMWATCH_API int memwatch_read_snapshot(const char *id, void *bytes, size_t size);

/* Stores `bytes` at the variable's start, as a write of the caller's. -ERANGE if `size` is too large. */
MEMWATCH_API int memwatch_write_snapshot(const char *id, const void *bytes, size_t size);

/* For the adapter of an interpreter: where the calling thread is in its script. Texts end with a NUL. */
typedef struct {
    uint32_t line;
    char symbol[256];
    char file[1024];
} memwatch_origin;

/* From now on `source` is asked for the `origin` of each write, read and new watch. It returns 0 if it has filled
 * in an answer. It runs on the accessing thread, as a signal handler would: it must not allocate, lock or call
 * this API. NULL ends that. */
MEMWATCH_API int memwatch_set_origin_source(int (*source)(memwatch_origin *origin));

typedef struct {
    const void *address;
    size_t size;
} memwatch_range;

/* `made` without `freed` outlives the trace. `freed` without `made` is older than it; the size of such an
 * allocation is unknown, and 0. */
typedef struct {
    const void *address;
    size_t size;
    uint32_t made, freed;
} memwatch_block;

/* Ranges are in address order, and joined where they touch. Blocks are in the order they appeared. */
typedef struct {
    const memwatch_range *reads;
    size_t read_count;
    const memwatch_range *writes;
    size_t write_count;
    const memwatch_block *allocations;
    size_t allocation_count;
    const memwatch_block *mappings;
    size_t mapping_count;
    uint32_t exact; /* 0 if something may be missing */
} memwatch_trace;

/* Count the blocks of every thread, and not only of the caller and the threads that it goes on to start. */
#define MEMWATCH_TRACE_ALL_THREADS 1u

/* Starts to note which bytes of `memory` any thread reads and writes, and what is allocated, freed, mapped and
 * unmapped. Traces may nest and overlap. Their findings are not logged.
 *
 * -EINVAL, -EFAULT, -ENOMEM  as for a variable
 * -ENOTSUP                   the allocator cannot be hooked */
MEMWATCH_API int memwatch_trace_begin(const memwatch_range *memory, size_t count, unsigned flags,
                                      memwatch_trace **out);

/* Ends the trace, and fills it in. -ENOENT if it is not running. */
MEMWATCH_API int memwatch_trace_end(memwatch_trace *trace);

/* Gives back a trace and its lists, and ends it if need be. */
MEMWATCH_API int memwatch_trace_free(memwatch_trace *trace);

/* One-line watches, which do nothing where the library is absent. Options may follow, as in
 * MEMWATCH(total, memwatch.sample = 10, memwatch.element_type = 'i').
 *
 *   MEMWATCH(config);                  a global, or a value on the heap such as *node
 *   MEMWATCH_BYTES(buffer, size);      that many bytes at a pointer
 *   MEMWATCH_LOCAL(int, depth, 0);     declares `int *depth`, watched until its scope ends */
#define MEMWATCH(...) MEMWATCH_VALUE_(__VA_ARGS__, (void)0)
#define MEMWATCH_BYTES(...) MEMWATCH_BYTES_(__VA_ARGS__, (void)0)
#define MEMWATCH_LOCAL(...) MEMWATCH_LOCAL_(__VA_ARGS__, (void)0)

#define MEMWATCH_VALUE_(value, ...) (void)MEMWATCH_START_(&(value), sizeof(value), #value, 0, __VA_ARGS__)
#define MEMWATCH_BYTES_(pointer, size, ...) (void)MEMWATCH_START_(pointer, size, #pointer, 0, __VA_ARGS__)
#define MEMWATCH_LOCAL_(type, name, first, ...)                                        \
    type memwatch_first_##name = first;                                                \
    __attribute__((cleanup(memwatch_end_))) memwatch_variable memwatch_local_##name =  \
        MEMWATCH_START_(&memwatch_first_##name, sizeof(type), #name, 1, __VA_ARGS__);  \
    type *const name = (type *)memwatch_local_##name.address

#define MEMWATCH_START_(pointer, size, name, is_local, ...)                                    \
    __extension__({                                                                            \
        memwatch_options memwatch = MEMWATCH_OPTIONS_INIT;                                     \
        memwatch_variable memwatch_watch_ = {"", (void *)(pointer)};                           \
        __typeof__(memwatch_register_variable) *memwatch_call_;                                \
        memwatch.track_locals = is_local;                                                      \
        __VA_ARGS__;                                                                           \
        *(void **)&memwatch_call_ = memwatch_find_("memwatch_register_variable");              \
        if (memwatch_call_) memwatch_call_(memwatch_watch_.address, size, &memwatch, name, &memwatch_watch_); \
        memwatch_watch_;                                                                       \
    })

static inline void *memwatch_find_(const char *name) {
    int error = errno;
    void *function = dlsym(NULL /* RTLD_DEFAULT */, name);
    dlerror();
    errno = error;
    return function;
}

static inline void memwatch_end_(memwatch_variable *variable) {
    int (*unregister)(const char *);
    if (variable->id[0] && (*(void **)&unregister = memwatch_find_("memwatch_unregister_variable"))) unregister(variable->id);
}

#ifdef __cplusplus
}
#endif

#endif
