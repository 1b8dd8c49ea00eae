/* Variables of every shape that C has. */
#include <complex.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

enum mode { OFF, ON = 200, BROKEN = -1 };

struct peer {
    char name[8];
    uint16_t port;
    void *link;
};

struct config {
    char tag;
    int timeout;
    struct peer peers[3];
    unsigned ready : 1;
    int level : 4;
    enum mode mode : 9;
    struct {
        int x, y;
    };
    union {
        int whole;
        float real;
        short half;
    };
} config;

struct tail {
    int count;
    int items[];
} tail = {3, {1, 2, 3}};

int counter = 1;
extern int __counter __attribute__((alias("counter")));
int table[8];
short grid[3][4];
unsigned char octets[4];
_Atomic long hits;
_Bool done;
enum mode mode;
float ratio;
long double precise;
__float128 quad;
_Float16 half;
double complex wave;
__int128 wide;
pthread_mutex_t mutex;
struct peer *current;
__thread struct peer mine;
const int limit = 7;
int *const fixed = &counter;
int *g_first, *g_second;
const int g_constant = 1;

int first(void) {
    static int count;
    return ++count;
}

int second(void) {
    static long count;
    static char completed;
    return (int)++count + ++completed;
}

int main(void) { return fputs("", stdout) + optind + first() + second(); }
