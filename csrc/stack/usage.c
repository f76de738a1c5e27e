/* How much of a stack has been used. Fresh pages are zero, so no pattern has to be painted. */
#define _GNU_SOURCE
#include "stack/usage.h"

#include "stack/arena.h"
#include "stack/growth.h"
#include "stack/guard.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

typedef qt_word_t any_word_t __attribute__((may_alias));

/* The depth of the deepest word that is not zero in the page that ends at `depth`, or 0. */
QT_UNSANITIZED static size_t scan_page(const qt_stack_t *stack, size_t depth, size_t page)
{
    for (size_t stop = depth - page; depth > stop; depth -= sizeof(qt_word_t))
        if (*(const any_word_t *)(void *)qt_at_depth_(stack, depth, sizeof(qt_word_t)))
            return depth;
    return 0;
}

size_t qt_stack_high_water(const qt_stack_t *stack)
{
    unsigned char resident[256]; /* small, since the caller may be on the stack in question */
    size_t page = (size_t)getpagesize(), found = 0;

    QT_VALGRIND_MUTE();
    for (size_t depth = qt_stack_mapped_(stack); depth && !found;) {
        size_t length = depth < sizeof resident * page ? depth : sizeof resident * page;
        char *start = qt_at_depth_(stack, depth, length);
        int unknown = mincore(start, length, resident);
        for (size_t stop = depth - length; depth > stop && !found; depth -= page)
            if (unknown || resident[(size_t)(qt_at_depth_(stack, depth, page) - start) / page] & 1)
                found = scan_page(stack, depth, page);
    }
    QT_VALGRIND_UNMUTE();
    return found;
}

void qt_stack_reset_high_water(qt_stack_t *stack)
{
    size_t mapped = qt_stack_mapped_(stack);
    if (madvise(qt_at_depth_(stack, mapped, mapped), mapped, MADV_DONTNEED) == 0)
        return;
    size_t depth = qt_stack_high_water(stack); /* locked memory cannot be given back */
    qt_forget_frames_(stack->base, stack->size);
    memset(qt_at_depth_(stack, depth, depth), 0, depth);
}

/* Wiping. A thread that stays within the first block, as most short ones do, costs only a probe. */

enum { BLOCK = 4096, GAP = QT_SAMPLED };

/* Zeroes the block that ends at `depth`, unless it is zero already and so may have no page. */
static bool wipe_block(qt_stack_t *stack, size_t depth)
{
    char *block = qt_at_depth_(stack, depth, BLOCK);
    if (!qt_probe_dirty_(block, BLOCK / 16, 16))
        return false;
    memset(block, 0, BLOCK);
    return true;
}

bool qt_stack_stayed_shallow_(const qt_stack_t *stack)
{
    return stack->size >= BLOCK + GAP && !qt_sample_dirty_(stack, BLOCK + GAP, 0);
}

bool qt_stack_has_one_page_(const qt_stack_t *stack, size_t depth)
{
    unsigned char resident[32], any = 0;
    depth = depth < stack->size ? depth : stack->size;
    size_t pages = depth / BLOCK - 1;
    if (getpagesize() != BLOCK || pages > sizeof resident ||
        mincore(qt_at_depth_(stack, depth, depth - BLOCK), depth - BLOCK, resident) != 0)
        return false;
    while (pages--)
        any |= resident[pages];
    return !(any & 1);
}

void qt_stack_wipe_(qt_stack_t *stack)
{
    if (qt_stack_stayed_shallow_(stack))
        return;
    for (size_t depth = 2 * BLOCK, clean = 0; depth <= stack->size && clean < GAP; depth += BLOCK)
        clean = wipe_block(stack, depth) ? 0 : clean + BLOCK;
}

void qt_stack_wipe_start_(qt_stack_t *stack)
{
    if (!((qt_slot_t *)stack)->reused)
        return;
    for (size_t depth = BLOCK; depth <= BLOCK + GAP && depth <= stack->size; depth += BLOCK)
        wipe_block(stack, depth);
}
