/* Keeping a stack's last user out of its next one's high-water mark. */
#ifndef QT_STACK_USAGE_H
#define QT_STACK_USAGE_H

#include "qt_stack.h"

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

/* Zeroes what was written after the first 4 KiB, as far as the first gap of 8 KiB, if a sample
 * shows that there is any. Makes no system call. */
void qt_stack_wipe_(qt_stack_t *stack);

/* For a stack that has just been allocated: zeroes the start too, and what the sample missed. */
void qt_stack_wipe_start_(qt_stack_t *stack);

#endif
