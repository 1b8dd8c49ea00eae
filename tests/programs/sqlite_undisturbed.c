/* Prints the state that a careless observer would change: types, errors, pointers and callbacks. */

#include "sqlite_common.h"

static int traced(unsigned kind, void *unused, void *statement, void *sql) {
    return printf("trace %s\n", (char *)sql) < 0;
}

static int authorize(void *unused, int action, const char *a, const char *b, const char *c, const char *d) {
    return printf("authorize %d\n", action) < 0;
}

int main(int argc, char **argv) {
    assert((argc > 1 ? sqlite3_open16(u":memory:", &db) : sqlite3_open(":memory:", &db)) == SQLITE_OK);
    EXEC("create table t(id integer primary key, a, b); insert into t values (1, 'text', x'41')");
    sqlite3_trace_v2(db, SQLITE_TRACE_STMT, traced, NULL);
    sqlite3_set_authorizer(db, authorize, NULL);
    sqlite3_stmt *select = prepare("select t.*, 1.5, null, '', x'', value from t, json_each(?)");
    printf("%d %s\n", sqlite3_errcode(db), sqlite3_errmsg(db));
    const unsigned short *name = sqlite3_column_name16(select, 1);
    sqlite3_bind_text(select, 1, "[2]", -1, SQLITE_STATIC);
    STEP(select, ROW);
    printf("%d %s %c\n", sqlite3_errcode(db), sqlite3_errmsg(db), name[0]);
    for (int i = 0; i < sqlite3_column_count(select); i++) {
        printf("type %d", sqlite3_column_type(select, i));
        const unsigned char *blob = sqlite3_column_blob(select, i);
        printf(" blob %d %d", blob ? blob[0] : -1, blob && i == 1 ? blob[1] : -1);
        const char *text = (const char *)sqlite3_column_text(select, i);
        printf(" text %s\n", text ? text : "none");
    }
    sqlite3_finalize(select);
    CLOSE();
}
