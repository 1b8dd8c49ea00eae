/* Uses each call of the C API, rightly and wrongly. */
#define MEMWATCH_OPTIONAL
#include <assert.h>
#include <errno.h>
#include <memwatch.h>
#include <stdio.h>
#include <stdlib.h>

int main(void) {
    memwatch_variable variable, moved;
    long *value = calloc(1, sizeof *value), copy = 0, next = 6;
    assert(memwatch_register_variable(value, sizeof *value, NULL, "value", &variable) == 0);
    assert(variable.address == value);
    *value = 5; // STORE
    assert(memwatch_read_snapshot(variable.id, &copy, sizeof copy) == 0 && copy == 5);
    assert(memwatch_write_snapshot(variable.id, &next, sizeof next) == 0); // SNAPSHOT
    assert(*value == 6);
    assert(memwatch_read_snapshot(variable.id, &copy, 1) == -ERANGE);
    assert(memwatch_write_snapshot(variable.id, &next, 9) == -ERANGE);
    assert(memwatch_unregister_variable(variable.id) == 0);
    *value = 7;
    assert(memwatch_unregister_variable(variable.id) == -ENOENT);
    assert(memwatch_unregister_variable(NULL) == -EINVAL);
    assert(memwatch_register_variable(NULL, 8, NULL, "null", &moved) == -EINVAL);
    assert(memwatch_register_variable(value, 0, NULL, "empty", &moved) == -EINVAL);
    assert(memwatch_register_variable((void *)4096, 8, NULL, "wild", &moved) == -EFAULT);

    int depth = 41;
    assert(memwatch_register_variable(&depth, sizeof depth, NULL, "depth", &moved) == -EINVAL);
    memwatch_options options = MEMWATCH_OPTIONS_INIT;
    options.track_locals = 1;
    options.track_threads = 0;
    assert(memwatch_register_variable(&depth, sizeof depth, &options, "depth", &moved) == 0);
    assert(moved.address != &depth);
    *(int *)moved.address += 1; // MOVED
    assert(memwatch_unregister_variable(moved.id) == 0);

    options = (memwatch_options)MEMWATCH_OPTIONS_INIT;
    options.sample = 2, options.max_events = 3, options.mutation_depth = 1, options.output_dir = "apart";
    assert(memwatch_register_variable(value, sizeof *value, &options, "tuned", &moved) == 0);
    for (int i = 1; i <= 10; i++)
        *value = i;
    puts(variable.id);
}
