/* The session that every driver is tested with, through libpq. */

#include "pg_common.h"

int main(void) {
    CONNECT(); // CONNECT
    EXEC("create table item(id integer primary key, name text, data bytea)");
    EXEC("BEGIN");
    EXPECT(PQprepare(conn, "add", "insert into item values ($1, $2, $3)", 3, (Oid[]){23, 25, 17}), COMMAND_OK);
    const char *ids[] = {"1", "2", "3"}, *names[] = {"żółw", NULL, "c"};
    for (int i = 0; i < 3; i++) {
        const char *values[] = {ids[i], names[i], "\0\xff"};
        EXPECT(PQexecPrepared(conn, "add", 3, values, (int[]){0, 0, 2}, (int[]){0, 0, 1}, 0), COMMAND_OK); // INSERT
    }
    EXEC("COMMIT"); // COMMIT
    PGresult *rows = checked(PQexec(conn, "select id, name, data from item order by id"), PGRES_TUPLES_OK);
    printf("%d rows\n", PQntuples(rows));
    PQclear(rows);
    EXEC("BEGIN");
    EXEC("delete from item");
    EXEC("ROLLBACK");
    FAIL("insert into item(id) values (1)");
    PQfinish(conn);
}
