/* Functions that are awkward to switch from. Each thread runs all of them on numbers of its own, so
 * a register that the compiler wrongly trusts comes back with another thread's value. */
#include "callers/ring.h"

#include <string.h>

enum { ROUNDS = 20 };

static storage_t storage[THREADS];

static NOINLINE void escape(void *pointer)
{
    __asm__ __volatile__("" : : "r"(pointer) : "memory");
}

/* It needs a base pointer, as well as a frame pointer. */
static NOINLINE void with_array_and_aligned_local(long seed)
{
    _Alignas(128) long line[16] = {seed};
    char array[16 * seed];
    memset(array, (int)seed, sizeof array);
    escape(line), escape(array);
    PASS(QT_BLOCK);
    escape(array);
    PASS(QT_BLOCKI);
    CHECK(line[0] == seed && array[0] == seed && array[sizeof array - 1] == seed);
}

static NOINLINE void with_alloca_and_stack_arguments(long a, long b, long c, long d, long e, long f,
                                                     long g, long h)
{
    _Alignas(64) long line[8] = {a};
    long *block = __builtin_alloca((size_t)a * sizeof *block);
    block[0] = h;
    escape(line), escape(block);
    PASS(QT_BLOCKI);
    CHECK(line[0] == a && block[0] == a + 7 && b + c + d + e + f + g + h == 7 * a + 28);
}

/* But for the switch it would be a leaf, and keep its locals in the red zone. */
static NOINLINE long as_a_leaf(long seed)
{
    volatile long locals[12];
    long sum = 0;
    for (int i = 0; i < 12; i++)
        locals[i] = seed;
    PASS(QT_BLOCKI);
    for (int i = 0; i < 12; i++)
        sum += locals[i];
    return sum;
}

static NOINLINE long with_variable_arguments(int count, ...)
{
    long sum = 0;
    va_list rest;
    va_start(rest, count);
    while (count--) {
        sum += va_arg(rest, long);
        PASS(QT_BLOCKI);
    }
    va_end(rest);
    return sum;
}

static NOINLINE void with_sums(long seed)
{
    volatile long given = seed;
    long a = 0, b = 0, c = 0, step = given;
    for (int i = 0; i < ROUNDS; i++, ring_pass())
        a += step, b ^= a, c += b;
    for (int i = 0; i < ROUNDS; i++)
        c -= b, b ^= a, a -= given;
    CHECK(a == 0 && b == 0 && c == 0);
}

#if defined(__SSE2__) || !defined(__x86_64__)
#define REAL_SUMS(name, attributes, pass)                        \
    static NOINLINE attributes void name(long seed)              \
    {                                                            \
        typedef double lanes_t __attribute__((vector_size(64))); \
        volatile double given = (double)seed;                    \
        double step = given, sum = 0;                            \
        long double wide = 0;                                    \
        lanes_t lanes = {0};                                     \
        for (int i = 0; i < ROUNDS; i++) {                       \
            sum += step, wide += step, lanes += step;            \
            pass;                                                \
        }                                                        \
        CHECK(sum == ROUNDS * given && wide == sum);             \
        CHECK(lanes[0] == sum && lanes[7] == sum);               \
    }
REAL_SUMS(with_real_sums, , PASS(QT_BLOCKI))
REAL_SUMS(with_real_sums_across_files, , ring_pass())
#define HAS_REALS 1
#endif

#if defined(__x86_64__) && defined(HAS_REALS)
REAL_SUMS(with_avx2_by_attribute, __attribute__((target("avx2"))), PASS(QT_BLOCKI))
REAL_SUMS(with_avx512_by_attribute, __attribute__((target("avx512f"))), PASS(QT_BLOCKI))
#endif

static void be_awkward(long seed)
{
    volatile long n = seed;
    with_array_and_aligned_local(n);
    with_alloca_and_stack_arguments(n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7);
    CHECK(as_a_leaf(n) == 12 * seed);
    CHECK(with_variable_arguments(7, n, n, n, n, n, n, n) == 7 * seed);
    with_sums(n);
#ifdef HAS_REALS
    with_real_sums(n);
    with_real_sums_across_files(n);
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2"))
        with_avx2_by_attribute(n);
    if (__builtin_cpu_supports("avx512f"))
        with_avx512_by_attribute(n);
#endif
#endif
}

static void run(void *seed, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    for (;;)
        be_awkward((long)seed);
}

int main(void)
{
    for (long i = 1; i < THREADS; i++)
        ring[i] = QT_ARGS(empty_sp(&storage[i]), 10 * i, 0, 0, run);
    be_awkward(1);
    be_awkward(2);
    return 0;
}
