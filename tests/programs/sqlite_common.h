/* What the SQLite test programs share. Any unexpected result aborts. */

#include <assert.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static sqlite3 *db;

#define OPEN() assert(sqlite3_open(":memory:", &db) == SQLITE_OK)
#define CLOSE() assert(sqlite3_close(db) == SQLITE_OK)
#define EXEC(sql) assert(sqlite3_exec(db, sql, NULL, NULL, NULL) == SQLITE_OK)
#define STEP(statement, expected) assert(sqlite3_step(statement) == SQLITE_##expected)

static inline sqlite3_stmt *prepare(const char *sql) {
    sqlite3_stmt *statement;
    assert(sqlite3_prepare_v2(db, sql, -1, &statement, NULL) == SQLITE_OK);
    return statement;
}

/* Runs a statement that gives one row, and prints its first value. */
static inline void show(sqlite3_stmt *statement) {
    STEP(statement, ROW);
    const char *text = (const char *)sqlite3_column_text(statement, 0);
    printf("%.60s\n", text ? text : "NULL");
    STEP(statement, DONE);
    sqlite3_reset(statement);
}
