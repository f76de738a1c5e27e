/* The scheduler of callers.c. It is a file of its own, so that it can have other options. */
#include "callers/ring.h"

qt_t *ring[THREADS];
unsigned ring_at;

void ring_pass(void)
{
    PASS(QT_BLOCKI);
}
