/* Preparing, starting and ending a thread: figures 19, 21 and 22 of Reder's thesis. */
#define _POSIX_C_SOURCE 200809L
#include "bench.h"

#include <qt.h>

enum { N = 20000, ROUNDS = 100 };

static _Alignas(QT_STKALIGN) char storage[16 << 10];
static qt_t *caller;
static int starting, words;

static void *remember(qt_t *old, void *a0, void *a1)
{
    (void)a0, (void)a1;
    return caller = old;
}

static void cleanup(void *t, void *result)
{
    QT_ABORT(remember, t, result, caller);
}

static void only(void *u, void *t, qt_userf_t *userf)
{
    (void)userf;
    cleanup(t, u);
}

static void *nothing(void)
{
    return NULL;
}

static long fixed(void)
{
    for (int i = 0; i < N; i++) {
        qt_t *sp = QT_ARGS(QT_SP(storage, sizeof storage), NULL, NULL, NULL, only);
        if (starting)
            QT_BLOCKI(remember, NULL, NULL, sp);
    }
    return N;
}

static qt_t *prepare(int count, ...)
{
    va_list args;
    va_start(args, count);
    qt_t *sp = QT_VARGS(QT_SP(storage, sizeof storage), count * sizeof(qt_word_t), args, NULL, NULL,
                        nothing, cleanup);
    va_end(args);
    return sp;
}

static long variable(void)
{
    for (int i = 0; i < N; i++) {
        qt_t *sp = prepare(words, 1L, 2L, 3L, 4L, 5L, 6L, 7L, 8L);
        if (starting)
            QT_BLOCKI(remember, NULL, NULL, sp);
    }
    return N;
}

int main(void)
{
    for (starting = 0; starting < 2; starting++) {
        const char *rest = starting ? ", start and abort" : "";
        char row[80];
        snprintf(row, sizeof row, "C QT_ARGS%s", rest);
        report(row, "qt", fixed, ROUNDS);
        for (words = 0; words <= 8; words = words ? 2 * words : 2) {
            snprintf(row, sizeof row, "C QT_VARGS of %d%s", words, rest);
            report(row, "qt", variable, ROUNDS);
        }
    }
    return 0;
}
