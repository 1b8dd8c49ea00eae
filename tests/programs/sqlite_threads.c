/* Four threads share one connection, and then a forked child uses an inherited statement. */

#include "sqlite_common.h"
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

static void *work(void *argument) {
    long count = (long)argument;
    sqlite3_stmt *update = prepare("update t set n = n + 1 where id <= ? and ? is not null");
    for (int i = 0; i < 200; i++) {
        sqlite3_bind_int(update, 1, count);
        sqlite3_bind_text(update, 2, "text", -1, SQLITE_TRANSIENT);
        STEP(update, DONE);
        sqlite3_reset(update);
    }
    sqlite3_finalize(update);
    return NULL;
}

int main(void) {
    OPEN();
    EXEC("create table t(id, n); insert into t values (1, 0), (2, 0), (3, 0), (4, 0)");
    pthread_t threads[4];
    for (long i = 0; i < 4; i++)
        pthread_create(&threads[i], NULL, work, (void *)(i + 1));
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);

    sqlite3_stmt *total = prepare("select sum(n) || ? from t");
    sqlite3_bind_text(total, 1, " in all", -1, SQLITE_TRANSIENT);
    if (fork() == 0)
        show(total);
    else
        wait(NULL);
}
