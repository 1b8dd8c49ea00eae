/* Opens libpq in each hidden way, and each file named, and keeps them all in use at once. */

#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **files) {
    void *libraries[8], *connections[8];
    for (int i = 1; i < count; i++) {
        libraries[i] = dlopen(files[i], RTLD_NOW | RTLD_LOCAL | (i % 2 ? 0 : RTLD_DEEPBIND));
        assert(libraries[i]);
        connections[i] = ((void *(*)(const char *))dlsym(libraries[i], "PQconnectdb"))("");
    }
    for (int i = 1; i < count; i++) {
        char sql[32];
        sprintf(sql, "select %d", i);
        void *result = ((void *(*)(void *, const char *))dlsym(libraries[i], "PQexec"))(connections[i], sql);
        puts(((char *(*)(void *, int, int))dlsym(libraries[i], "PQgetvalue"))(result, 0, 0));
        ((void (*)(void *))dlsym(libraries[i], "PQclear"))(result);
        ((void (*)(void *))dlsym(libraries[i], "PQfinish"))(connections[i]);
        dlclose(libraries[i]);
    }
}
