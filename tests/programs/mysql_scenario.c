/* The session that every driver is tested with, through libmariadb. */

#include "mysql_common.h"

int main(void) {
    db = mysql_init(NULL);
    mysql_options(db, MYSQL_OPT_SSL_ENFORCE, &(my_bool){getenv("DB_TLS") != NULL});
    CONNECT(0); // CONNECT
    EXEC("create table item(id integer primary key, name text, data blob)");
    EXEC("BEGIN");
    MYSQL_STMT *insert = prepare("insert into item values (?, ?, ?)");
    char *names[] = {"żółw", "", "c"};
    for (int id = 1; id <= 3; id++) {
        MYSQL_BIND params[] = {
            {.buffer_type = MYSQL_TYPE_LONG, .buffer = &(int){id}},
            {.buffer_type = MYSQL_TYPE_STRING, .buffer = names[id - 1], .buffer_length = strlen(names[id - 1]),
             .is_null = &(my_bool){id == 2}},
            {.buffer_type = MYSQL_TYPE_BLOB, .buffer = "\0\xff", .buffer_length = 2},
        };
        OK(mysql_stmt_bind_param(insert, params) || mysql_stmt_execute(insert)); // INSERT
    }
    mysql_stmt_close(insert);
    OK(mysql_commit(db)); // COMMIT
    EXEC("select id, name, data from item order by id");
    MYSQL_RES *rows = mysql_store_result(db);
    printf("%llu rows\n", mysql_num_rows(rows));
    mysql_free_result(rows);
    EXEC("BEGIN");
    EXEC("delete from item");
    OK(mysql_rollback(db));
    assert(mysql_query(db, "insert into item(id) values (1)"));
    mysql_close(db);
}
