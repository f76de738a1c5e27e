/* What the C test programs share. Each is a main() that exits 0 when all its checks hold. */
#ifndef TESTS_CHECK_H
#define TESTS_CHECK_H

#include "qt.h"

#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                                  \
    do {                                                                                  \
        if (!(condition)) {                                                               \
            fprintf(stderr, "%s:%d: check failed: %s\n", __FILE__, __LINE__, #condition); \
            exit(1);                                                                      \
        }                                                                                 \
    } while (0)

#define NOINLINE __attribute__((noinline))
#define STACK_SIZE (128 << 10)

typedef struct {
    _Alignas(QT_STKALIGN) char bytes[STACK_SIZE];
} storage_t;

static inline qt_t *empty_sp(storage_t *storage)
{
    return QT_SP(storage->bytes, STACK_SIZE);
}

static inline int holds(const storage_t *storage, const volatile void *address)
{
    return (uintptr_t)address - (uintptr_t)storage->bytes < STACK_SIZE;
}

/* A helper: stores the old sp in *slot, and has the resumed thread receive `value`. */
static inline void *save_sp(qt_t *old, void *slot, void *value)
{
    if (slot)
        *(qt_t **)slot = old;
    return value;
}

#endif
