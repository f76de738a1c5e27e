/* A freestanding program for the simulator, to be compiled with -S. Two threads take turns, one by
 * each switch, while the compiler keeps their state in callee-saves registers. */
#include "qt.h"

static qt_t *parked;

static void *park(qt_t *old, void *value, void *unused)
{
    (void)unused;
    parked = old;
    return value;
}

static void fibonacci(void *u, void *t, qt_userf_t *userf)
{
    (void)userf;
    for (qt_word_t a = (qt_word_t)u, b = (qt_word_t)t; a < 100; b += a, a = b - a)
        QT_BLOCKI(park, (void *)a, NULL, parked);
    QT_ABORT(park, NULL, NULL, parked);
}

/* Returns the sum of the Fibonacci numbers below 100, and doubles *scale for each. */
qt_word_t sum(void *stack, size_t size, double *scale)
{
    qt_word_t total = 0;
    double product = *scale;
    parked = QT_ARGS(QT_SP(stack, size), 1, 1, NULL, fibonacci);
    for (void *next; (next = QT_BLOCK(park, NULL, NULL, parked)); product += product)
        total += (qt_word_t)next;
    *scale = product;
    return total;
}
