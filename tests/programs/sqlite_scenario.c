/* The session that every driver is tested with: parameters, a batch, a fetch, both endings, an error. */

#include "sqlite_common.h"

int main(void) {
    OPEN();
    EXEC("create table item(id integer primary key, name text, data blob)");
    EXEC("BEGIN");
    sqlite3_stmt *insert = prepare("insert into item values (?, ?, ?)");
    const char *names[] = {"żółw", NULL, "c"};
    for (int i = 0; i < 3; i++) {
        sqlite3_bind_int(insert, 1, i + 1);
        sqlite3_bind_text(insert, 2, names[i], -1, SQLITE_STATIC);
        sqlite3_bind_blob(insert, 3, "\0\xff", 2, SQLITE_TRANSIENT);
        STEP(insert, DONE); // INSERT
        sqlite3_reset(insert);
    }
    sqlite3_finalize(insert);
    EXEC("COMMIT"); // COMMIT

    sqlite3_stmt *select = prepare("select id, name, data from item");
    while (sqlite3_step(select) == SQLITE_ROW)
        printf("%d %d\n", sqlite3_column_int(select, 0), sqlite3_column_bytes(select, 1));
    sqlite3_finalize(select);

    EXEC("BEGIN");
    EXEC("delete from item");
    EXEC("ROLLBACK");
    sqlite3_exec(db, "insert into item(id) values (1)", NULL, NULL, NULL);
    puts(sqlite3_errmsg(db));
    CLOSE();
}
