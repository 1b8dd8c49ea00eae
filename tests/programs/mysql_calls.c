/* Each way to send to MariaDB through its library, and each way to end. The argument picks one. */

#include <poll.h>

#include "mysql_common.h"

static void discard(void) { mysql_free_result(mysql_store_result(db)); }

static void reopen(void) {
    mysql_close(db);
    db = mysql_init(NULL);
}

static void text(void) {
    OK(mysql_send_query(db, "select 1", 8) || mysql_read_query_result(db));
    assert(mysql_send_query(db, "select 'too early'", 18));
    discard();
    EXEC("create table t(a int); insert into t values (1), (2); select * from t; select nothing; select 4");
    do discard();
    while (mysql_next_result(db) == 0);
    EXEC("create procedure p() begin select 1; select * from t; end");
    EXEC("call p()");
    do discard();
    while (mysql_next_result(db) == 0);
    for (int most = 5; most > 0; most -= 4) {
        EXEC("select a from t");
        MYSQL_RES *stream = mysql_use_result(db);
        for (int row = 0; row < most && mysql_fetch_row(stream);) row++;
        mysql_free_result(stream);
    }
}

static int await(int wanted) {
    poll(&(struct pollfd){mysql_get_socket(db), wanted & MYSQL_WAIT_READ ? POLLIN : POLLOUT, 0}, 1, -1);
    return wanted & (MYSQL_WAIT_READ | MYSQL_WAIT_WRITE);
}

#define FINISH(function, result, handle, ...) \
    for (int s = function##_start(result, handle, ##__VA_ARGS__); s; s = function##_cont(result, handle, await(s)))

static void nonblocking(void) {
    reopen();
    mysql_options(db, MYSQL_OPT_NONBLOCK, 0);
    MYSQL *connected;
    MYSQL_RES *rows;
    int failed;
    FINISH(mysql_real_connect, &connected, db, LOGIN, 0); // CONNECT
    FINISH(mysql_real_query, &failed, db, "select sleep(0.02)", 18); // QUERY
    FINISH(mysql_store_result, &rows, db);
    mysql_free_result(rows);
    MYSQL_STMT *statement = mysql_stmt_init(db);
    FINISH(mysql_stmt_prepare, &failed, statement, "do sleep(0.02)", 14);
    FINISH(mysql_stmt_execute, &failed, statement); // EXECUTE
    assert(connected && !failed);
    mysql_stmt_close(statement);
}

static void prepared(void) {
    EXEC("create table t(id int primary key, at datetime, note text)");
    MYSQL_STMT *statement = prepare("insert into t values (?, ?, ?)");
    MYSQL_TIME at = {.year = 2024, .month = 2, .day = 29, .hour = 1};
    MYSQL_BIND params[] = {
        {.buffer_type = MYSQL_TYPE_SHORT, .buffer = &(short){-1}},
        {.buffer_type = MYSQL_TYPE_DATETIME, .buffer = &at},
        {.buffer_type = MYSQL_TYPE_STRING, .buffer = ""},
    };
    OK(mysql_stmt_bind_param(statement, params));
    OK(mysql_stmt_send_long_data(statement, 2, "in ", 3) || mysql_stmt_send_long_data(statement, 2, "pieces", 6));
    OK(mysql_stmt_execute(statement));
    mysql_stmt_close(statement);

    statement = mysql_stmt_init(db);
    assert(mysql_stmt_prepare(statement, "selec", 5));
    MYSQL_BIND arrays[] = {
        {.buffer_type = MYSQL_TYPE_LONG, .buffer = (int[]){1, 2}},
        {.buffer_type = MYSQL_TYPE_STRING, .buffer = (char *[]){"one", ""}, .u.indicator = (char[]){-1, 1}},
    };
    mysql_stmt_attr_set(statement, STMT_ATTR_PREBIND_PARAMS, &(unsigned){2});
    mysql_stmt_attr_set(statement, STMT_ATTR_ARRAY_SIZE, &(unsigned){2});
    OK(mysql_stmt_bind_param(statement, arrays));
    OK(mariadb_stmt_execute_direct(statement, "insert into t(id, note) values (?, ?)", -1));
    mysql_stmt_close(statement);

    char note[4];
    MYSQL_BIND results[] = {
        {.buffer_type = MYSQL_TYPE_LONG, .buffer = &(int){0}},
        {.buffer_type = MYSQL_TYPE_DATETIME, .buffer = &at},
        {.buffer_type = MYSQL_TYPE_STRING, .buffer = note, .buffer_length = sizeof note},
    };
    statement = prepare("select * from t order by id");
    OK(mysql_stmt_bind_result(statement, results) || mysql_stmt_execute(statement));
    while (mysql_stmt_fetch(statement) != MYSQL_NO_DATA) printf("%.3s\n", note);
    OK(mysql_stmt_execute(statement) || mysql_stmt_store_result(statement));
    mysql_stmt_data_seek(statement, 1);
    OK(mysql_stmt_fetch(statement));
    OK(mysql_stmt_execute(statement));
    mysql_stmt_fetch(statement);
    mysql_stmt_close(statement);
}

static void transactions(void) {
    EXEC("create table t(a int)");
    OK(mysql_autocommit(db, 0));
    EXEC("insert into t values (1)");
    EXEC("create table u(a int)");
    EXEC("insert into t values (2)");
    OK(mysql_reset_connection(db));
    OK(mysql_change_user(db, getenv("DB_USER"), getenv("DB_PASSWORD"), getenv("DB_NAME")));
    EXEC("begin");
    EXEC("set idle_transaction_timeout = 1");
    await(MYSQL_WAIT_READ);
    assert(mysql_commit(db));
    assert(mysql_query(db, "do 'never sent'"));
}

static void reconnecting(void) {
    reopen();
    mysql_options(db, MYSQL_OPT_RECONNECT, &(my_bool){1});
    mysql_options(db, MYSQL_INIT_COMMAND, "do 'first'");
    CONNECT(CLIENT_COMPRESS);
    assert(mysql_query(db, "kill connection_id()"));
    while (mysql_query(db, "do 'again'")) {}
    EXEC("do 'last'");
}

static void secrets(void) {
    MYSQL *refused = mysql_init(NULL);
    assert(!mysql_real_connect(refused, getenv("DB_HOST"), "nobody", "hunter2", NULL, atoi(getenv("DB_PORT")), NULL, 0));
    mysql_close(refused);
    mysql_query(db, "alter user nobody identified by 'hunter2'");
    MYSQL_STMT *statement = prepare("select password(?)");
    MYSQL_BIND param = {.buffer_type = MYSQL_TYPE_STRING, .buffer = "hunter2", .buffer_length = 7};
    OK(mysql_stmt_bind_param(statement, &param) || mysql_stmt_execute(statement));
    mysql_stmt_close(statement);
}

static char wanted[8] = "private";

static void stores(void) {
    EXEC("select 1, null, 'private' as name union all select 2, '', 'other'");
    MYSQL_RES *rows = mysql_store_result(db);
    MYSQL_ROW first = mysql_fetch_row(rows), second = mysql_fetch_row(rows);
    char *stale = first[0];
    second[2][0] = 'O'; // LIVE
    printf("%s %lu %lu %d\n", second[2], mysql_fetch_lengths(rows)[1], mysql_fetch_lengths(rows)[2], !first[1]);
    mysql_free_result(rows);
    stale[0] = '9'; // FREED

    char *name = malloc(16);
    int number;
    MYSQL_BIND param = {.buffer_type = MYSQL_TYPE_STRING, .buffer = wanted, .buffer_length = 7};
    MYSQL_BIND results[] = {
        {.buffer_type = MYSQL_TYPE_LONG, .buffer = &number},
        {.buffer_type = MYSQL_TYPE_STRING, .buffer = name, .buffer_length = 16},
    };
    MYSQL_STMT *statement = prepare("select 1 as n, ? as name union all select 2, 'other'");
    OK(mysql_stmt_bind_param(statement, &param) || mysql_stmt_bind_result(statement, results));
    wanted[6] = 'E'; // PARAM
    OK(mysql_stmt_execute(statement) || mysql_stmt_fetch(statement));
    number += 10; // NUMBER
    OK(mysql_stmt_fetch(statement));
    name[0] = 'O'; // BOUND
    printf("%d %s\n", number, name);
    assert(mysql_stmt_fetch(statement) == MYSQL_NO_DATA);
    wanted[0] = 'P'; // NEXT
    OK(mysql_stmt_execute(statement));
    mysql_stmt_close(statement);
    name[0] = wanted[0] = 0;
    free(name);
}

int main(int count, char **arguments) {
    CONNECT(CLIENT_MULTI_STATEMENTS);
#define CASE(name) if (!strcmp(arguments[count - 1], #name)) name();
    CASE(text) CASE(nonblocking) CASE(prepared) CASE(transactions)
    CASE(reconnecting) CASE(secrets) CASE(stores)
    mysql_close(db);
}
