/* C code for the Python tests: threads for a mixed ring, and state that Python cannot reach. */
#include "qt.h"

#include <fenv.h>

enum { CAPACITY = 16 };

static qt_t *queue[CAPACITY];
static unsigned head, tail;
long total;

void push(void *sp)
{
    queue[tail++ % CAPACITY] = sp;
}

void *pop(void)
{
    return head == tail ? NULL : queue[head++ % CAPACITY];
}

void *requeue(void *old, void *a0, void *a1)
{
    (void)a1;
    if (old)
        push(old);
    return a0;
}

#define REQUEUE QT_FUNCTION_(qt_helper_t, requeue)

/* Appends the digit `t` to `total` on each of `u` turns. */
void take_turns(void *u, void *t, void *userf)
{
    volatile char frame[128] = {0}; /* so that it never parks just where it was prepared */
    (void)userf, (void)frame[0];
    for (qt_word_t turn = 0; turn < (qt_word_t)u; turn++) {
        total = total * 10 + (long)t;
        QT_BLOCKI(REQUEUE, t, NULL, pop());
    }
    QT_ABORT(REQUEUE, NULL, NULL, pop());
}

void call_and_abort(void *u, void *t, void *userf)
{
    qt_userf_t *function = (qt_userf_t *)userf;
    (void)t;
    void *result = function(u);
    QT_ABORT(REQUEUE, result, NULL, pop());
}

void just_return(void *u, void *t, void *userf)
{
    (void)u, (void)t, (void)userf;
}

void set_total(void *t)
{
    total = (long)t;
}

long add_eight(long a, long b, long c, long d, long e, long f, long g, long h)
{
    return total + a + b + c + d + e + f + g + h;
}

void abort_with_result(void *t, void *result)
{
    (void)t;
    QT_ABORT(REQUEUE, result, NULL, pop());
}

int with_local(void (*callback)(int *))
{
    int local = 41;
    callback(&local);
    return local + 1;
}

void round_upward(void)
{
    fesetround(FE_UPWARD);
}

int rounds_upward(void)
{
    return fegetround() == FE_UPWARD;
}
