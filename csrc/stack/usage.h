/* Keeping a stack's last user out of its next one's high-water mark. */
#ifndef QT_STACK_USAGE_H
#define QT_STACK_USAGE_H

#include "qt_stack.h"
#include "stack/guard.h"

#include <stdbool.h>

/* The start of the `length` bytes that end `depth` bytes into the stack. */
static inline char *qt_at_depth_(const qt_stack_t *stack, size_t depth, size_t length)
{
#ifdef QT_GROW_DOWN
    (void)length;
    return (char *)stack->base + stack->size - depth;
#else
    return (char *)stack->base + depth - length;
#endif
}

#define QT_SAMPLED (8 << 10)

/* A free stack keeps its pages to this depth. Signs of use in the last QT_SAMPLED bytes of it mean
 * that the stack went deep. */
#define QT_KEPT ((64 << 10) + QT_SAMPLED)

/* Whether a sample of the QT_SAMPLED bytes that end at `depth` shows any use. Untouched pages are
 * all one page of zeroes, and AMD's first-level cache holds a line under one address at a time. So
 * each page is read at offsets of its own, and the two callers differ in `lane`, 0 or 1. */
static inline bool qt_sample_dirty_(const qt_stack_t *stack, size_t depth, size_t lane)
{
    enum { HALF = QT_SAMPLED / 2, STRIDE = 256, LINE = 64 };
    const char *start = qt_at_depth_(stack, depth, QT_SAMPLED) + 2 * lane * LINE;
    return qt_probe_dirty_(start, HALF / STRIDE, STRIDE) ||
           qt_probe_dirty_(start + HALF + LINE, HALF / STRIDE, STRIDE);
}

/* Whether a sample shows nothing written after the first 4 KiB. A thread may be on the stack. */
bool qt_stack_stayed_shallow_(const qt_stack_t *stack);

/* Whether no page of the first `depth` bytes but the first has been touched. A system call. */
bool qt_stack_has_one_page_(const qt_stack_t *stack, size_t depth);

/* Zeroes what was written after the first 4 KiB, as far as the first gap of 8 KiB, if a sample
 * shows that there is any. Makes no system call. */
void qt_stack_wipe_(qt_stack_t *stack);

/* For a stack that has just been allocated: zeroes the start too, and what the sample missed. */
void qt_stack_wipe_start_(qt_stack_t *stack);

#endif
