/* Statements within statements: the program's own, from callbacks, and SQLite's, which are not. */

#include "sqlite_common.h"

static int on_row(void *unused, int count, char **values, char **names) {
    return sqlite3_exec(db, "select 'from a callback'", NULL, NULL, NULL);
}

static int give_up(void *unused, int count, char **values, char **names) { return 1; }

static void lookup(sqlite3_context *context, int count, sqlite3_value **values) {
    sqlite3_stmt *inner = prepare("select 'from a function'");
    show(inner);
    sqlite3_finalize(inner);
    sqlite3_exec(db, "select 'from a tail call'", NULL, NULL, NULL);
}

int main(void) {
    assert(sqlite3_open("nesting.db", &db) == SQLITE_OK);
    EXEC("create virtual table doc using fts5(body)");
    CLOSE();
    assert(sqlite3_open("nesting.db", &db) == SQLITE_OK);
    assert(sqlite3_table_column_metadata(db, NULL, "doc", NULL, NULL, NULL, NULL, NULL, NULL) == 0);
    sqlite3_create_function(db, "lookup", 0, SQLITE_UTF8, NULL, lookup, NULL, NULL);
    EXEC("insert into doc values ('a b'); vacuum; /* nothing more */ ;");
    assert(sqlite3_exec(db, "select * from doc('a')", on_row, NULL, NULL) == SQLITE_OK);
    EXEC("select lookup()");
    assert(sqlite3_exec(db, "values (1), (2); select 'never'", give_up, NULL, NULL) == SQLITE_ABORT);
    assert(sqlite3_exec(db, "select 1; selec 2; select 3", NULL, NULL, NULL) == SQLITE_ERROR);
    char **table;
    assert(sqlite3_get_table(db, "select 'a table'", &table, NULL, NULL, NULL) == SQLITE_OK);
    sqlite3_free_table(table);
    CLOSE();
}
