/* A shop with one of each thing that the readers find. Its argument is text for a query. */
#include <pthread.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <unistd.h>

volatile struct {
    int stock;
    int sold;
} shop = {500, 0};
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sqlite3 *db;
volatile size_t label_size = 8;

static void *sell(void *unused) {
    for (int i = 0; i < 20; i++) {
        pthread_mutex_lock(&lock);
        shop.stock -= 1 + i % 7; // SELL
        pthread_mutex_unlock(&lock);
        usleep(1500);
    }
    return unused;
}

static void look_up(int id) {
    sqlite3_stmt *query;
    sqlite3_prepare_v2(db, "SELECT name FROM items WHERE id = ?", -1, &query, NULL);
    sqlite3_bind_int(query, 1, id);
    while (sqlite3_step(query) == SQLITE_ROW) sqlite3_column_text(query, 0); // LOOK_UP
    sqlite3_finalize(query);
}

static void list_items(void) {
    sqlite3_stmt *query;
    sqlite3_prepare_v2(db, "SELECT id FROM items", -1, &query, NULL);
    int ids[6], count = 0;
    while (sqlite3_step(query) == SQLITE_ROW) ids[count++] = sqlite3_column_int(query, 0);
    sqlite3_finalize(query);
    for (int i = 0; i < count; i++) look_up(ids[i]);
}

__attribute__((noinline)) char *make_label(void) { return malloc(label_size); }

static void run(const char *text) { sqlite3_exec(db, text, NULL, NULL, NULL); }

int main(int argc, char **argv) {
    pthread_t sellers[2];
    for (int i = 0; i < 2; i++) pthread_create(&sellers[i], NULL, sell, NULL);
    sqlite3_open(":memory:", &db);
    run("CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT)");
    run("BEGIN");
    for (int i = 0; i < 6; i++) run(sqlite3_mprintf("INSERT INTO items VALUES (%d, %Q)", i, argc > 1 ? argv[1] : "tea"));
    usleep(20000);
    run("COMMIT");
    list_items();
    run("INSERT INTO items VALUES (1, 'again')");
    for (int i = 0; i < 2; i++) pthread_join(sellers[i], NULL);
    shop.sold = 500 - shop.stock; // TOTAL
    volatile char *label = make_label();
    label[label_size] = '!'; // PAST
    return sqlite3_close(db);
}
