/* Gives up root before it runs its first SQL. Started as another user, it keeps that one. */
#include "hazard.h"
#include <sqlite3.h>

int main(void) {
    sqlite3 *db;
    assert(geteuid() != 0 || (setgid(65534) == 0 && setuid(65534) == 0));
    sqlite3_open(":memory:", &db);
    return sqlite3_exec(db, "select 1", NULL, NULL, NULL);
}
