/* Puts one secret in a literal, a comment, parameters, a row, an error and stores; then is killed. */

#include "sqlite_common.h"
#include <signal.h>

int main(void) {
    static char bound[] = "hunter2 hunter2";
    OPEN();
    EXEC("pragma key = 'opensesame'");
    sqlite3_exec(db, "select 1 'x' 'hunter2'", NULL, NULL, NULL);
    sqlite3_stmt *select = prepare("select 'hunter2', ?, ? /* hunter2 */");
    sqlite3_bind_text(select, 1, bound, -1, SQLITE_STATIC);
    sqlite3_bind_text(select, 2, bound, -1, SQLITE_TRANSIENT);
    memcpy(bound, "hunter2!", 8);
    STEP(select, ROW);
    memcpy((char *)sqlite3_column_text(select, 1), "hunter2?", 8);
    raise(SIGKILL);
}
