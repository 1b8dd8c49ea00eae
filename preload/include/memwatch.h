/* The C API of memwatch: watch memory that the program names itself.
 *
 * Link with -lmemwatch, or define MEMWATCH_OPTIONAL before including this file and link with nothing:
 * the functions are then null unless the library is preloaded.
 *
 * Each call returns 0 or a negative errno value, and leaves errno alone. -ENOSYS means that memwatch did not
 * start in this process. All may be called from any thread. */
#ifndef MEMWATCH_H
#define MEMWATCH_H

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
} memwatch_options;

/* The process's settings: memwatch_options options = MEMWATCH_OPTIONS_INIT; */
#define MEMWATCH_OPTIONS_INIT \
    { sizeof(memwatch_options), MEMWATCH_INHERIT, MEMWATCH_INHERIT, MEMWATCH_INHERIT, 0, NULL, 0, 0 }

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

#ifdef __cplusplus
}
#endif

#endif
