/* Threads that block in each of the four ways share one queue, and each keeps its registers. */
#include "check.h"
#include "cpu.h"

enum { THREADS = 9, ROUNDS = 50, WAYS = 4 };

static storage_t storage[THREADS];
static qt_t *queue[THREADS + 1];
static unsigned head, tail, finished;

static void *enqueue(qt_t *old, void *a0, void *a1)
{
    (void)a0, (void)a1;
    CHECK(caller_sp() % QT_STKALIGN == 0);
    queue[tail++ % (THREADS + 1)] = old;
    return NULL;
}

static qt_t *dequeue(void)
{
    CHECK(head != tail);
    return queue[head++ % (THREADS + 1)];
}

static inline void yield(void *way)
{
    switch ((qt_word_t)way % WAYS) {
    case 0:
        QT_BLOCK(enqueue, NULL, NULL, dequeue());
        break;
    case 1:
        QT_BLOCKI(enqueue, NULL, NULL, dequeue());
        break;
    case 2:
        qt_block(enqueue, NULL, NULL, dequeue());
        break;
    default:
        qt_blocki(enqueue, NULL, NULL, dequeue());
    }
}

/* Gives the compiler every reason to keep values in integer and FP registers across QT_BLOCKI. */
static NOINLINE void hold_live_values(qt_word_t seed)
{
    volatile double real = (double)seed;
    volatile qt_word_t word = seed;
    double a = real + 1, b = real + 2, c = real + 3, d = real + 4, e = real + 5, f = real + 6;
    long double wide = (long double)real + 7;
    qt_word_t i = word + 1, j = word + 2, k = word + 3, l = word + 4, m = word + 5, n = word + 6;
    QT_BLOCKI(enqueue, NULL, NULL, dequeue());
    CHECK(a == real + 1 && b == real + 2 && c == real + 3);
    CHECK(d == real + 4 && e == real + 5 && f == real + 6 && wide == (long double)real + 7);
    CHECK(i == word + 1 && j == word + 2 && k == word + 3);
    CHECK(l == word + 4 && m == word + 5 && n == word + 6);
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    qt_word_t id = (qt_word_t)u;
    (void)t, (void)userf;
    CHECK(caller_sp() % QT_STKALIGN == 0);
    for (qt_word_t round = 0; round < ROUNDS; round++) {
        qt_word_t seed = (id + 1) << 24 | round << 8;
        CHECK(call_with_known_registers(yield, (void *)(id + round / 2), seed) == 0);
        hold_live_values(seed);
    }
    finished++;
    QT_ABORT(save_sp, NULL, NULL, dequeue());
}

int main(void)
{
    for (qt_word_t id = 0; id < THREADS; id++)
        enqueue(QT_ARGS(empty_sp(&storage[id]), id, 0, 0, run), NULL, NULL);
    for (qt_word_t round = 0; finished < THREADS; round++)
        CHECK(call_with_known_registers(yield, (void *)round, round << 8) == 0);
    CHECK(head == tail && head > 2 * THREADS * ROUNDS);
    return 0;
}
