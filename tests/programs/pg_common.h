/* What the libpq test programs share. The environment names the server. Any unexpected result aborts. */

#include <assert.h>
#include <postgresql/libpq-fe.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static PGconn *conn;

#define CONNECT() assert(PQstatus(conn = PQconnectdb("")) == CONNECTION_OK)
#define EXPECT(result, status) PQclear(checked(result, PGRES_##status))
#define EXEC(sql) EXPECT(PQexec(conn, sql), COMMAND_OK)
#define FAIL(sql) EXPECT(PQexec(conn, sql), FATAL_ERROR)

static inline PGresult *checked(PGresult *result, ExecStatusType status) {
    if (PQresultStatus(result) != status) {
        fprintf(stderr, "%s: %s", PQresStatus(PQresultStatus(result)), PQerrorMessage(conn));
        abort();
    }
    return result;
}
