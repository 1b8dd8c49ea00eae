/* The ways in which an execution or a transaction can end early. */

#include "sqlite_common.h"
#include <signal.h>

static void die(sqlite3_context *context, int count, sqlite3_value **values) { raise(SIGKILL); }

int main(void) {
    OPEN();
    EXEC("create table t(id integer primary key)");
    sqlite3_stmt *rows = prepare("values (1), (2), (3)"), *old;
    STEP(rows, ROW);
    sqlite3_reset(rows);
    STEP(rows, ROW);
    STEP(rows, ROW);
    sqlite3_finalize(rows);

    assert(sqlite3_prepare(db, "insert into t values (1), (1)", -1, &old, NULL) == SQLITE_OK);
    STEP(old, ERROR);
    assert(sqlite3_finalize(old) == SQLITE_CONSTRAINT);
    assert(sqlite3_prepare_v3(db, "select missing", -1, 0, &old, NULL) == SQLITE_ERROR);

    EXEC("begin");
    sqlite3_exec(db, "insert or rollback into t values (2), (2)", NULL, NULL, NULL);
    EXEC("savepoint a");
    sqlite3_stmt *late = prepare("select 'after close_v2'");
    STEP(late, ROW);
    assert(sqlite3_close(db) == SQLITE_BUSY);
    assert(sqlite3_close_v2(db) == SQLITE_OK);
    sqlite3_finalize(late);

    OPEN();
    sqlite3_create_function(db, "die", 0, SQLITE_UTF8, NULL, die, NULL, NULL);
    EXEC("begin");
    EXEC("select die()");
}
