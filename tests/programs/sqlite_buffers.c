/* Stores into bound parameters and fetched values, and stores that only look like them. */

#include "sqlite_common.h"

static char global[16] = "global";

static void bind_and_return(sqlite3_stmt *statement) {
    char dying[256] = "dying";
    sqlite3_bind_text(statement, 1, dying, 200, SQLITE_STATIC);
}

static int reuse_the_stack(void) {
    volatile char other[1024];
    for (int i = 0; i < 1024; i++)
        other[i] = 1;
    return other[0];
}

static int scribble(void *unused, int count, char **values, char **names) {
    values[0][0] = '!'; // CALLBACK
    return 0;
}

int main(void) {
    OPEN();
    char local[16] = "local", copied[16] = "copied", *heap = strdup("heap");
    sqlite3_stmt *join = prepare("select ? || ? || ? || ?");
    sqlite3_bind_text(join, 1, global, -1, SQLITE_STATIC);
    sqlite3_bind_text(join, 2, heap, -1, free);
    sqlite3_bind_text(join, 3, local, -1, SQLITE_STATIC);
    sqlite3_bind_text(join, 4, copied, -1, SQLITE_TRANSIENT);
    global[0] = 'G'; // GLOBAL
    heap[0] = 'H';   // HEAP
    local[0] = 'L';  // LOCAL
    copied[0] = 'C';
    show(join);
    global[1] = local[1] = '-';
    bind_and_return(join);
    reuse_the_stack();
    sqlite3_finalize(join);

    EXEC("create table user(id integer primary key, name); insert into user values (7, 'ann'), (8, 'bob')");
    sqlite3_stmt *users = prepare("select id, name from user");
    STEP(users, ROW);
    char *first = (char *)sqlite3_column_text(users, 1);
    STEP(users, ROW);
    first[0] = 'b'; // STALE
    char *second = (char *)sqlite3_column_text(users, 1);
    second[1] = 'O'; // CURRENT
    puts((const char *)sqlite3_column_text(users, 1));
    sqlite3_finalize(users);
    sqlite3_exec(db, "select name from user where id = 8", scribble, NULL, NULL);
    CLOSE();
}
