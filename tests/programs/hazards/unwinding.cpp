/* Exceptions and longjmp pass through hooked functions, and out of a fault in a patched store. */
#include "hazard.h"
#include <execinfo.h>
#include <new>
#include <sqlite3.h>

static jmp_buf escape;

__attribute__((noinline)) static void store(long *place) { *place += 1; }

HANDLER(on_fault) {
    void *frames[16];
    int count = backtrace(frames, 16), in_store = 0;
    for (int i = 0; i < count; i++)
        in_store += (size_t)((char *)frames[i] - (char *)store) < 48;
    throw in_store;
}

int main() {
    sqlite3 *db;
    sqlite3_open(":memory:", &db);
    try {
        sqlite3_exec(db, "select 1", [](void *, int, char **, char **) -> int { throw 1; }, nullptr, nullptr);
    } catch (int) { bump(); }
    if (!setjmp(escape))
        sqlite3_exec(db, "select 2", [](void *, int, char **, char **) -> int { longjmp(escape, 1); }, nullptr, nullptr);
    SHOW(sqlite3_exec(db, "select 3", nullptr, nullptr, nullptr));
    try {
        volatile size_t huge = -1UL / 4;
        SHOW(new char[huge] != nullptr);
    } catch (const std::bad_alloc &) { bump(); }

    for (int i = 0; i < 40; i++)
        store(&counter);
    handle(SIGSEGV, on_fault, SA_NODEFER);
    try {
        store((long *)mmap(nullptr, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    } catch (int in_store) { SHOW(in_store); }
}
