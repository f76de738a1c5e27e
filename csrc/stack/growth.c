#define _GNU_SOURCE
#include "stack/growth.h"

#include "stack/guard.h"
#include "stack/limits.h"
#include "stack/mapping.h"
#include "stack/usage.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The annex is a mapping of its own, since RLIMIT_STACK bounds the whole of one that grows. */
enum { MAPPINGS = 3 };

#define LEAST_SIZE ((size_t)256 << 10) /* a smaller stack would save little */
#define MOST_SIZE ((size_t)1 << 30)
#define MOST_MARGIN ((size_t)128 << 20)

static atomic_bool can_grow; /* the kernel has been seen to grow a mapping */
static size_t count;         /* of growing stacks */
static size_t largest;       /* size among them, since there were none */

static size_t whole_pages(size_t bytes)
{
    size_t page = (size_t)getpagesize();
    return (bytes + page - 1) & ~(page - 1);
}

/* Placement. The kernel maps down from near the top of the address space, or with no limit on the
 * stack either down from a sixth of it or up from a quarter or a third. So a process that may have
 * at most a sixteenth never reaches the fourth sixteenth.
 *
 * That region has a band for each size of cell. Whoever has mapped a cell's last page owns the
 * cell, which holds between copies of this library too. */

enum { BANDS = 8 };
#define LEAST_CELL ((size_t)16 << 20)

static size_t sixteenth(void)
{
    size_t top = getauxval(AT_RANDOM), part = 1; /* which points into the first thread's stack */
    while (part <= top / 16)
        part *= 2;
    return part;
}

/* Maps the last `length` bytes of a free cell for `room` bytes, PROT_NONE. Returns their end. */
static char *claim_cell(size_t room, size_t length)
{
    static size_t claims;
    size_t band = 0, region = sixteenth();
    while (LEAST_CELL << band < room)
        band++;
    size_t cell = LEAST_CELL << band, cells = region / BANDS / cell;
    size_t offset = (uintptr_t)&claims >> 12; /* as random as the library's own address */
    for (size_t tries = 0; tries < cells; tries++) {
        char *end =
            (char *)(3 * region + region / BANDS * band) + ((offset + claims++) % cells + 1) * cell;
        if (qt_map_(end - length, length, PROT_NONE, MAP_FIXED_NOREPLACE))
            return end;
        if (errno != EEXIST)
            break;
    }
    return NULL;
}

/* The reserve is the `reserved` bytes that end at `reserve_end`. Fault handlers take from it with
 * no lock. Beyond one whole stack it has two margins, for other OS threads that are deep at the
 * same time. */

static char *reserve_end;
static atomic_size_t reserved;

static bool borrow(size_t bytes)
{
    size_t had = reserved, taken;
    do
        taken = bytes < had ? bytes : had;
    while (taken && !atomic_compare_exchange_weak(&reserved, &had, had - taken));
    return taken && qt_unmap_(reserve_end - had, taken);
}

static size_t reserve_for(size_t size, size_t margins)
{
    size_t margin = qt_address_space_() / 64;
    return size + margins * whole_pages(margin < MOST_MARGIN ? margin : MOST_MARGIN);
}

/* Adds `bytes`, all or none, but stops at `wanted`. */
static bool add_to_reserve(size_t bytes, size_t wanted)
{
    size_t page = (size_t)getpagesize();
    if (!reserve_end) {
        char *end = claim_cell(MOST_SIZE + 2 * MOST_MARGIN + page, page);
        if (!end)
            return false;
        reserve_end = end - page;
    }
    for (size_t had; (had = reserved) < wanted;) {
        size_t added = bytes < wanted - had ? bytes : wanted - had;
        char *start = reserve_end - had - added;
        if (!qt_map_(start, added, PROT_NONE, MAP_FIXED_NOREPLACE))
            return false;
        if (atomic_compare_exchange_strong(&reserved, &had, had + added))
            break;
        qt_unmap_(start, added);
    }
    return true;
}

bool qt_reserve_refill_(void)
{
    if (!count)
        return true;
    size_t wanted = reserve_for(largest, 2), page = (size_t)getpagesize();
    for (size_t bytes = 2 * MOST_SIZE; bytes >= page && reserved < wanted; bytes /= 2)
        add_to_reserve(bytes, wanted);
    return reserved >= reserve_for(largest, 1);
}

static void drop_reserve_if_unused(void)
{
    if (!count) {
        borrow(SIZE_MAX);
        largest = 0;
    }
}

/* Making one. */

/* Emulators and sandboxes accept MAP_GROWSDOWN and ignore it. Where the mapping does not grow, a
 * system call that writes just under it fails, and nothing faults. */
static bool kernel_grows_mappings(void)
{
    size_t page = (size_t)getpagesize();
    char *end = can_grow || QT_ON_VALGRIND ? NULL : claim_cell(LEAST_CELL, page);
    if (end) {
        can_grow = qt_map_(end - page, page, PROT_READ | PROT_WRITE, MAP_FIXED | MAP_GROWSDOWN) &&
                   syscall(SYS_uname, end - 2 * page) == 0;
        qt_unmap_(end - 2 * page, 2 * page);
    }
    return can_grow;
}

static bool may_grow(size_t size, size_t annex)
{
#ifdef QT_GROW_UP
    return (void)size, (void)annex, (void)kernel_grows_mappings, false;
#else
    return size > LEAST_SIZE && size <= MOST_SIZE && annex < LEAST_SIZE &&
           size <= qt_stack_limit_() && qt_address_space_() <= sixteenth() &&
           kernel_grows_mappings();
#endif
}

size_t qt_growing_bytes_(size_t annex)
{
    return (size_t)getpagesize() + whole_pages(QT_KEPT) + annex;
}

/* The stack is mapped whole for a moment. That shows its gap to be free, and leaves the heap at
 * least as much room when the last stack that fits has been made. */
static char *map_in_cell(size_t size, size_t annex)
{
    size_t page = (size_t)getpagesize(), first = whole_pages(QT_KEPT), length = page + size + annex;
    char *end = claim_cell(length + QT_MAX_GUARD, length);
    if (!end)
        return NULL;
    char *top = end - annex, *base = top - size;
    if (qt_unmap_(base, size - first) &&
        qt_map_(top - first, first, PROT_NONE, MAP_FIXED | MAP_GROWSDOWN) &&
        qt_make_usable_(top - first, first + annex))
        return base;
    qt_unmap_(end - length, length);
    return NULL;
}

char *qt_growing_map_(size_t size, size_t annex)
{
    if (!may_grow(size, annex) || !qt_mappings_take_(MAPPINGS))
        return NULL;
    size_t most = size > largest ? size : largest;
    char *base = add_to_reserve(SIZE_MAX, reserve_for(most, 2)) ? map_in_cell(size, annex) : NULL;
    if (base) {
        count++;
        largest = most;
    } else {
        qt_mappings_return_(MAPPINGS);
        drop_reserve_if_unused();
    }
    return base;
}

void qt_growing_unmap_(const qt_stack_t *stack, size_t annex)
{
    size_t page = (size_t)getpagesize(), depth = qt_stack_mapped_(stack);
    qt_unmap_((char *)stack->base - page, page);
    qt_unmap_(qt_at_depth_(stack, depth, depth), depth + annex);
    qt_mappings_return_(MAPPINGS);
    count--;
    drop_reserve_if_unused();
    qt_reserve_refill_();
}

/* Growing and shrinking. Only the kernel knows how far a stack has grown. */

static bool is_mapped(const qt_stack_t *stack, size_t depth)
{
    return syscall(SYS_msync, qt_at_depth_(stack, depth, depth), depth, (long)MS_ASYNC) == 0 ||
           errno != ENOMEM;
}

size_t qt_stack_mapped_(const qt_stack_t *stack)
{
    if (!can_grow || is_mapped(stack, stack->size))
        return stack->size;
    size_t page = (size_t)getpagesize(), mapped = 0, unmapped = stack->size / page;
    while (unmapped - mapped > 1) {
        size_t middle = (mapped + unmapped) / 2;
        *(is_mapped(stack, middle * page) ? &mapped : &unmapped) = middle;
    }
    return mapped * page;
}

bool qt_growing_extend_(const qt_stack_t *stack, const void *address, bool may_borrow)
{
    enum { AHEAD = 64 << 10 }; /* so that not every page is a fault */
    size_t depth = stack->size - (size_t)((const char *)address - (char *)stack->base);
    size_t mapped = qt_stack_mapped_(stack);
    if (depth <= mapped)
        return true;
    depth = whole_pages(depth + AHEAD < stack->size ? depth + AHEAD : stack->size);
    while (!qt_map_(qt_at_depth_(stack, depth, depth), depth - mapped, PROT_READ | PROT_WRITE,
                    MAP_FIXED_NOREPLACE | MAP_GROWSDOWN))
        if (!may_borrow || errno == EEXIST || !borrow(depth - mapped))
            return false;
    return true;
}

bool qt_growing_shrink_(const qt_stack_t *stack, size_t depth)
{
    depth = whole_pages(depth > QT_KEPT ? depth : QT_KEPT);
    if (depth >= stack->size || !is_mapped(stack, depth + (size_t)getpagesize()))
        return false;
    size_t mapped = qt_stack_mapped_(stack);
    return qt_unmap_(qt_at_depth_(stack, mapped, mapped), mapped - depth);
}
