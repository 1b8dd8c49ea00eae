// Thousands of payments between accounts. None may overdraw one, yet now and then one does.
#include <stdio.h>

enum { ACCOUNTS = 8, FEE = 2, PAYMENTS = 5000 };

struct account {
  long balance;
} accounts[ACCOUNTS];

static void pay(struct account *from, struct account *to, long amount) {
  if (from->balance < amount)
    return;
  from->balance -= amount;
  to->balance += amount;
  from->balance -= FEE; // BUG: the check above left out the fee
}

int main(void) {
  unsigned random = 1;
  for (int i = 0; i < ACCOUNTS; i++)
    accounts[i].balance = 2000;
  for (int i = 0; i < PAYMENTS; i++) {
    random = random * 1103515245 + 12345;
    pay(&accounts[i % ACCOUNTS], &accounts[(random >> 28) % ACCOUNTS], (random >> 8) % 400);
  }
  puts("all payments made");
}
