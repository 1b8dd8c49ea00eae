/* Reads `data` with each kind of instruction and through the kernel. It prints each read that should be logged,
 * and checks each result itself. */

#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <immintrin.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

struct {
    unsigned char data[8192];
    sem_t ready;
} all __attribute__((aligned(4096)));
#define DATA all.data
#define EXPECT(offset, len) printf("%d %d\n", offset, len)

static long seven(void) { return 7; }

static void *post(void *unused) {
    usleep(20000);
    sem_post(&all.ready);
    return unused;
}

__attribute__((target("avx2"))) static void with_avx2(void) {
    __m256i some = _mm256_maskload_epi32((int *)(DATA + 64), _mm256_setr_epi32(0, -1, -1, 0, 0, 0, -1, 0));
    assert(_mm256_extract_epi8(some, 4) == 68 && _mm256_extract_epi32(some, 3) == 0);
    EXPECT(68, 8), EXPECT(88, 4);
    __m128i gathered = _mm_i64gather_epi64((long long *)DATA, _mm_set_epi64x(600, 1), 8);
    assert(_mm_extract_epi8(gathered, 0) == 8);
    EXPECT(8, 8), EXPECT(4800, 8);
}

__attribute__((target("avx512bw"))) static void with_avx512(void) {
    assert(_mm_extract_epi8(_mm512_castsi512_si128(_mm512_maskz_loadu_epi8(0x0e, DATA + 128)), 2) == 130);
    EXPECT(129, 3);
}

int main(void) {
    unsigned char copy[64], *from, *to;
    long count, value;
    for (int i = 0; i < 256; i++) DATA[i] = i;
    assert(*(volatile unsigned short *)(DATA + 2) == 0x0302); // LOAD
    EXPECT(2, 2);
    assert(*(volatile long *)(DATA + 4092) == 0);
    EXPECT(4092, 8);
    __asm__ volatile("lock xaddq %0, %1" : "=r"(value), "+m"(*(long *)(DATA + 512)) : "0"(5L));
    EXPECT(512, 8);
    *(long (**)(void))(DATA + 520) = seven;
    __asm__ volatile("sub $128, %%rsp; call *%1; add $128, %%rsp" : "=a"(value) : "m"(*(long *)(DATA + 520)) : "memory");
    assert(value == 7);
    EXPECT(520, 8);
    __asm__ volatile("fildq %1; fistpq %0" : "=m"(value) : "m"(*(long *)(DATA + 512)));
    assert(value == 5);
    EXPECT(512, 8);
    __asm__ volatile("rep movsb" : "=S"(from), "=D"(to), "=c"(count) : "0"(DATA + 10), "1"(copy), "2"(20L) : "memory");
    assert(copy[19] == 29 && from == DATA + 30 && !count);
    EXPECT(10, 20);
    __asm__ volatile("repe cmpsb" : "=S"(from), "=D"(to), "=c"(count) : "0"(DATA), "1"(DATA + 600), "2"(9L) : "memory", "cc");
    assert(count == 7);
    EXPECT(0, 2), EXPECT(600, 2);
    __asm__ volatile("repne scasb" : "=D"(to), "=c"(count) : "0"(DATA + 1), "1"(99L), "a"(5) : "memory", "cc");
    assert(to == DATA + 6);
    EXPECT(1, 5);
    if (__builtin_cpu_supports("avx2")) with_avx2();
    if (__builtin_cpu_supports("avx512bw")) with_avx512();

    int ends[2];
    assert(!pipe(ends) && write(ends[1], DATA + 40, 3) == 3); // WRITE
    EXPECT(40, 3);
    assert(writev(ends[1], (struct iovec[]){{"x", 1}, {DATA + 50, 2}}, 2) == 3);
    EXPECT(50, 2);
    assert(read(ends[0], copy, 6) == 6 && !memcmp(copy, "\50\51\52x\62\63", 6));
    strcpy((char *)DATA + 700, "/dev/null");
    assert(open((char *)DATA + 700, O_RDONLY) > 0);
    EXPECT(700, 10);

    pthread_t thread;
    sem_init(&all.ready, 0, 0);
    pthread_create(&thread, NULL, post, NULL);
    assert(!sem_wait(&all.ready) && !pthread_join(thread, NULL));
}
