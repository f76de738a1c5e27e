/* How much of a stack has been used. Fresh pages are zero, so no pattern has to be painted. */
#define _GNU_SOURCE
#include "internal/tools.h"
#include "qt_stack.h"

#include <sys/mman.h>
#include <unistd.h>

typedef qt_word_t any_word_t __attribute__((may_alias));

/* The start of the `length` bytes that end `depth` bytes into the stack. */
static char *at_depth(const qt_stack_t *stack, size_t depth, size_t length)
{
#ifdef QT_GROW_DOWN
    (void)length;
    return (char *)stack->base + stack->size - depth;
#else
    return (char *)stack->base + depth - length;
#endif
}

/* The depth of the deepest word that is not zero in the page that ends at `depth`, or 0. */
QT_UNSANITIZED static size_t scan_page(const qt_stack_t *stack, size_t depth, size_t page)
{
    for (size_t stop = depth - page; depth > stop; depth -= sizeof(qt_word_t))
        if (*(const any_word_t *)(void *)at_depth(stack, depth, sizeof(qt_word_t)))
            return depth;
    return 0;
}

size_t qt_stack_high_water(const qt_stack_t *stack)
{
    unsigned char resident[256]; /* small, since the caller may be on the stack in question */
    size_t page = (size_t)getpagesize(), found = 0;

    QT_VALGRIND_MUTE();
    for (size_t depth = stack->size; depth && !found;) {
        size_t length = depth < sizeof resident * page ? depth : sizeof resident * page;
        char *start = at_depth(stack, depth, length);
        int unknown = mincore(start, length, resident);
        for (size_t stop = depth - length; depth > stop && !found; depth -= page)
            if (unknown || resident[(size_t)(at_depth(stack, depth, page) - start) / page] & 1)
                found = scan_page(stack, depth, page);
    }
    QT_VALGRIND_UNMUTE();
    return found;
}

void qt_stack_reset_high_water(qt_stack_t *stack)
{
    (void)madvise(stack->base, stack->size, MADV_DONTNEED);
}
