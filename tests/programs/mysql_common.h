/* What the MySQL test programs share. The environment names the server. Any unexpected result aborts. */

#include <assert.h>
#include <mariadb/mysql.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static MYSQL *db;

#define OK(call) ((call) ? (fprintf(stderr, "line %d: %s\n", __LINE__, mysql_error(db)), abort()) : (void)0)
#define EXEC(sql) OK(mysql_query(db, sql))
#define LOGIN getenv("DB_HOST"), getenv("DB_USER"), getenv("DB_PASSWORD"), getenv("DB_NAME"), atoi(getenv("DB_PORT")), NULL
#define CONNECT(flags) OK(!mysql_real_connect(db = db ? db : mysql_init(NULL), LOGIN, flags))

static inline MYSQL_STMT *prepare(const char *sql) {
    MYSQL_STMT *statement = mysql_stmt_init(db);
    OK(mysql_stmt_prepare(statement, sql, strlen(sql)));
    return statement;
}
