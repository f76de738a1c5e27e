/* A fixed number of threads that take turns. */
#ifndef TESTS_CALLERS_RING_H
#define TESTS_CALLERS_RING_H

#include "check.h"

enum { THREADS = 3 };

extern qt_t *ring[THREADS];
extern unsigned ring_at;

#define PASS(block)                               \
    do {                                          \
        qt_t **own = &ring[ring_at];              \
        ring_at = (ring_at + 1) % THREADS;        \
        block(save_sp, own, NULL, ring[ring_at]); \
    } while (0)

void ring_pass(void);

#endif
