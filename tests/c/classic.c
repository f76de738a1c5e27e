/* Written the way that programs for QuickThreads are: C89 that is also C++, with loose types. */
#include <stdio.h>
#include <stdlib.h>

#include "qt.h"

static qt_t *caller;

static void *park(qt_t *old, void *slot, void *result)
{
    *(qt_t **)slot = old;
    return result;
}

static void *increment(void *u)
{
    return (char *)u + 1;
}

static void only(void *u, void *t, qt_userf_t *userf)
{
    qt_t *unused;
    (void)t;
    QT_ABORT(park, &unused, (*userf)(u), caller);
}

static long add(long a, long b, long c)
{
    return a + b + c;
}

static void startup(void *t)
{
    (void)t;
}

static void cleanup(void *t, void *result)
{
    qt_abort(park, t, result, caller);
}

static qt_t *prepare(qt_t *sp, int nbytes, ...)
{
    static qt_t *unused;
    va_list ap;
    va_start(ap, nbytes);
    sp = QT_VARGS(sp, nbytes, ap, &unused, startup, add, cleanup);
    va_end(ap);
    return sp;
}

int main(void)
{
    int size = QT_STKROUNDUP(30000 + QT_STKBASE);
    void *memory = malloc(size + QT_STKALIGN);
    void *storage = (void *)QT_STKROUNDUP((qt_word_t)memory);
    qt_block_t *block = qt_block;
    void *first, *second;

    first = QT_BLOCK(park, &caller, 0, QT_ARGS(QT_SP(storage, size), 41, 0, increment, only));
    second = block(park, &caller, 0, prepare(QT_SP(storage, size), 3 * sizeof(long), 1L, 2L, 3L));
    printf("%ld %ld\n", (long)first, (long)second);
    free(memory);
    return 0;
}
