/* Uses each library named on the command line through dlsym, all at once, and unloads them. */

#include <assert.h>
#include <dlfcn.h>
#include <sqlite3.h>
#include <stddef.h>

#define CALL(library, name) ((__typeof__(name) *)dlsym(library, #name))

int main(int argc, char **argv) {
    for (int round = 0; round < 2; round++) {
        void *libraries[argc];
        sqlite3 *dbs[argc];
        for (int i = 1; i < argc; i++) {
            libraries[i] = dlopen(argv[i], RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND);
            assert(libraries[i] && CALL(libraries[i], sqlite3_open)(":memory:", &dbs[i]) == 0);
        }
        for (int i = 1; i < argc; i++) {
            assert(CALL(libraries[i], sqlite3_exec)(dbs[i], "create table t(a)", NULL, NULL, NULL) == 0);
            assert(CALL(libraries[i], sqlite3_close)(dbs[i]) == 0);
            dlclose(libraries[i]);
        }
    }
}
