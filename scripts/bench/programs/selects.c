/* Point selects on a table in memory. Prints the nanoseconds per select; the argument is their number. */

#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int count, char **arguments) {
    long selects = atol(arguments[count - 1]), bytes = 0;
    sqlite3 *db;
    sqlite3_stmt *select;
    sqlite3_open(":memory:", &db);
    sqlite3_exec(db, "create table item(id integer primary key, name text);"
        "with recursive n(i) as (select 0 union all select i + 1 from n where i < 99999) "
        "insert into item select i, 'name ' || i from n", NULL, NULL, NULL);
    sqlite3_prepare_v2(db, "select name from item where id = ?", -1, &select, NULL);
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (long i = 0; i < selects; i++) {
        sqlite3_bind_int64(select, 1, i * 7919 % 100000);
        while (sqlite3_step(select) == SQLITE_ROW) bytes += sqlite3_column_text(select, 0)[0];
        sqlite3_reset(select);
    }
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%f ns\n", ((end.tv_sec - start.tv_sec) * 1e9 + end.tv_nsec - start.tv_nsec) / selects);
    return bytes != selects * 'n';
}
