/* A tiny shop that takes orders and keeps them in SQLite. One order is stored under the wrong name. */

#include <ctype.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>

struct order {
    char coupon[8];
    char customer[24];
    int cents;
};

static sqlite3 *db;

static void check(int status) {
    if (status != SQLITE_OK && status != SQLITE_DONE) {
        fprintf(stderr, "shop: %s\n", sqlite3_errmsg(db));
        exit(1);
    }
}

/* Coupons are stored in capitals. Each takes a tenth off. */
static void apply_coupon(struct order *order, const char *typed) {
    for (int i = 0; typed[i] != '\0'; i++)
        order->coupon[i] = (char)toupper((unsigned char)typed[i]);
    order->cents -= order->cents / 10;
}

static void place_order(sqlite3_stmt *insert, const char *customer, int cents, const char *coupon) {
    struct order *order = calloc(1, sizeof *order);
    if (order == NULL)
        exit(1);
    snprintf(order->customer, sizeof order->customer, "%s", customer);
    order->cents = cents;
    check(sqlite3_bind_text(insert, 1, order->customer, -1, SQLITE_STATIC));

    if (coupon != NULL)
        apply_coupon(order, coupon);
    check(sqlite3_bind_int(insert, 2, order->cents));

    check(sqlite3_step(insert));
    check(sqlite3_reset(insert));
    free(order);
}

static int print_order(void *unused, int count, char **values, char **names) {
    (void)unused, (void)count, (void)names;
    printf("  order %s  %-16s %s cents\n", values[0], values[1], values[2]);
    return 0;
}

int main(void) {
    sqlite3_stmt *insert;
    check(sqlite3_open(":memory:", &db));
    check(sqlite3_exec(db, "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT, cents INTEGER)",
                       NULL, NULL, NULL));
    check(sqlite3_prepare_v2(db, "INSERT INTO orders (customer, cents) VALUES (?, ?)", -1, &insert, NULL));

    place_order(insert, "Corner Bakery", 1250, NULL);
    place_order(insert, "Harbour Books", 4000, "spring");
    place_order(insert, "Maple Dental", 9900, "welcome10");

    check(sqlite3_finalize(insert));
    check(sqlite3_exec(db, "SELECT * FROM orders", print_order, NULL, NULL));
    check(sqlite3_close(db));
    return 0;
}
