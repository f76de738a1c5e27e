#define _GNU_SOURCE
#include "stack/arena.h"

#include "stack/growth.h"
#include "stack/guard.h"
#include "stack/limits.h"
#include "stack/mapping.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* One stack in use keeps the address space of its whole arena, which is the reason for limits. */
#define MAX_SLOTS 128
#define MAX_LENGTH (QT_STACK_MAX / 32)
#define MAX_SHARE 64 /* an arena is at most this fraction of the address space */

#ifndef SYS_process_madvise
#define SYS_process_madvise 440
#endif
#ifndef MADV_FREE
#define MADV_FREE 8
#endif

/* Arenas. */

/* Signal handlers walk this list without the lock, so an arena that leaves it waits for them. */
static qt_arena_t *_Atomic qt_arenas_;
static atomic_int walkers;

static void enlist(qt_arena_t *arena)
{
    qt_arena_t *next = qt_arenas_;
    arena->next = next;
    if (next)
        next->back = &arena->next;
    arena->back = &qt_arenas_;
    qt_arenas_ = arena;
}

static void delist(qt_arena_t *arena)
{
    qt_arena_t *next = arena->next;
    *arena->back = next;
    if (next)
        next->back = arena->back;
    while (walkers)
        sched_yield();
}

void qt_arena_forked_(void)
{
    walkers = 0;
}

/* Maps as many as fit of the slots that the shape should get next. */
static bool map_whole(qt_arena_t *plan, size_t stride)
{
    size_t count = plan->shape->slots + 1; /* the shape's total doubles */
    if (count > MAX_SLOTS)
        count = MAX_SLOTS;
    size_t most = qt_address_space_() / MAX_SHARE;
    most = most < MAX_LENGTH ? most : MAX_LENGTH;
    if (count > most / stride)
        count = most / stride + 1;

    plan->flags = qt_data_is_limited_() ? MAP_GROWSDOWN : 0;
    for (; count; count /= 2) {
        plan->count = count;
        plan->length = count * stride;
        plan->start = qt_map_(NULL, plan->length, PROT_NONE, plan->flags);
        if (plan->start && qt_make_usable_(plan->start, plan->length))
            return true;
        if (plan->start)
            qt_unmap_(plan->start, plan->length);
    }
    return false;
}

static void unmap(const qt_arena_t *arena)
{
    const qt_shape_t *shape = arena->shape;
    if (arena->grows)
        qt_growing_unmap_(&(qt_stack_t){.base = arena->start + shape->guard, .size = shape->size},
                          shape->annex);
    /* At the limit on mappings the kernel cannot split one. The memory can still go back. */
    else if (!qt_unmap_(arena->start, arena->length))
        (void)madvise(arena->start, arena->length, MADV_DONTNEED);
}

qt_arena_t *qt_arena_map_(qt_shape_t *shape, bool growing)
{
    size_t stride = shape->guard + shape->size + shape->annex;
    qt_arena_t plan = {.shape = shape, .length = stride, .count = 1, .slot_bytes = stride};
    char *base = growing ? qt_growing_map_(shape->size, shape->annex) : NULL;
    if (base) {
        plan.grows = true;
        plan.start = base - shape->guard;
        plan.slot_bytes = qt_growing_bytes_(shape->annex);
    } else if (!map_whole(&plan, stride)) {
        return NULL;
    }

    qt_arena_t *arena = calloc(1, sizeof *arena + plan.count * sizeof *arena->slots);
    if (!arena) {
        unmap(&plan);
        return NULL;
    }
    *arena = plan;
    qt_list_init(&arena->leaving);
    for (size_t i = 0; i < arena->count; i++) {
        qt_slot_t *slot = &arena->slots[i];
#ifdef QT_GROW_DOWN
        slot->stack.base = arena->start + i * stride + shape->guard;
#else
        slot->stack.base = arena->start + i * stride + shape->annex;
#endif
        slot->stack.size = shape->size;
        slot->arena = arena;
        slot->grows = arena->grows;
        slot->stagger = (uint8_t)(shape->slots++ % 16);
        qt_list_push_back(&shape->cold, &slot->link);
    }
    enlist(arena);
    return arena;
}

static size_t stride_of(const qt_arena_t *arena)
{
    return arena->length / arena->count;
}

static char *start_of(const qt_slot_t *slot)
{
    return slot->arena->start + (size_t)(slot - slot->arena->slots) * stride_of(slot->arena);
}

static void unmap_arena(qt_arena_t *arena)
{
    delist(arena);
    for (size_t i = 0; i < arena->count; i++) {
        qt_slot_t *slot = &arena->slots[i];
        qt_list_remove(&slot->link);
        if (slot->state != QT_SLOT_COLD && !slot->grows)
            qt_guard_forget_(slot->stack.guard);
    }
    arena->shape->slots -= arena->count;
    unmap(arena);
    free(arena);
}

/* Slots. */

static char *guard_start(const qt_slot_t *slot)
{
#ifdef QT_GROW_DOWN
    return (char *)slot->stack.base - slot->arena->shape->guard;
#else
    return (char *)slot->stack.base + slot->stack.size;
#endif
}

bool qt_slot_guard_(qt_slot_t *slot)
{
    if (slot->grows) { /* it was mapped with one */
        slot->stack.guard = QT_GUARD_MPROTECT;
        return true;
    }
    if (slot->reserved && !qt_make_usable_(start_of(slot), stride_of(slot->arena)))
        return false;
    slot->reserved = false;
    return qt_guard_install_(guard_start(slot), slot->arena->shape->guard, &slot->stack.guard);
}

bool qt_slot_guards_(const qt_slot_t *slot, const void *address)
{
    return (uintptr_t)address - (uintptr_t)guard_start(slot) < slot->arena->shape->guard;
}

qt_slot_t *qt_slot_at_(const void *address)
{
    qt_slot_t *found = NULL;
    walkers++;
    for (qt_arena_t *arena = qt_arenas_; arena && !found; arena = arena->next) {
        size_t offset = (uintptr_t)address - (uintptr_t)arena->start;
        if (offset >= arena->length)
            continue;
        qt_slot_t *slot = &arena->slots[offset / stride_of(arena)];
        if (slot->state == QT_SLOT_IN_USE)
            found = slot;
    }
    walkers--;
    return found;
}

/* Both kinds of real guard outlive MADV_DONTNEED, and a canary is made whole by it. */
void qt_slot_drop_pages_(qt_slot_t *slot)
{
    qt_arena_t *arena = slot->arena;
    slot->reused = false;
    size_t gap =
        slot->grows ? arena->shape->guard + slot->stack.size - qt_stack_mapped_(&slot->stack) : 0;
    if (madvise(start_of(slot) + gap, stride_of(arena) - gap, MADV_DONTNEED) == 0)
        return;
    qt_stack_reset_high_water(&slot->stack);
    if (qt_stack_overflowed(&slot->stack))
        memset(guard_start(slot), 0, arena->shape->guard);
}

/* Only a new mapping takes the page tables with it, which are half of what a large stack costs. */
static void make_cold(qt_slot_t *first, size_t count)
{
    qt_arena_t *arena = first->arena;
    size_t length = count * stride_of(arena);
    bool replaced = qt_map_(start_of(first), length, PROT_NONE, MAP_FIXED | arena->flags);
    /* mlockall fills a writable mapping as far as its first guard, and this run would have none. */
    bool usable = replaced && first != arena->slots && qt_make_usable_(start_of(first), length);
    for (qt_slot_t *slot = first; slot < first + count; slot++) {
        if (slot->state == QT_SLOT_COLD) {
            qt_list_remove(&slot->link);
        } else {
            if (!replaced)
                qt_slot_drop_pages_(slot);
            qt_guard_forget_(slot->stack.guard);
        }
        slot->state = QT_SLOT_COLD;
        slot->reused = false;
        if (replaced)
            slot->reserved = !usable;
        qt_list_push_back(&arena->shape->cold, &slot->link);
    }
}

void qt_arena_release_(qt_arena_t *arena)
{
    if (arena->kept == 0) {
        unmap_arena(arena);
        return;
    }
    /* A run takes in cold neighbours, since a guard shares a page table with the slot before it. */
    for (size_t first = 0, end; first < arena->count; first = end + 1) {
        bool leaving = false;
        for (end = first; end < arena->count && (arena->slots[end].state == QT_SLOT_COLD ||
                                                 arena->slots[end].state == QT_SLOT_LEAVING);
             end++)
            leaving |= arena->slots[end].state == QT_SLOT_LEAVING;
        if (leaving)
            make_cold(&arena->slots[first], end - first);
    }
}

/* One call for many ranges, from Linux 6.15. A seccomp filter might kill us for trying it,
 * and valgrind complains. */
static bool lend_at_once(const struct iovec *ranges, size_t count)
{
    enum { THIS_THREAD = -10000 }; /* PIDFD_SELF */
    static bool absent;
    if (absent || QT_ON_VALGRIND || prctl(PR_GET_SECCOMP, 0, 0, 0, 0) != 0)
        return false;
    if (syscall(SYS_process_madvise, (long)THIS_THREAD, ranges, count, (long)MADV_FREE, 0L) >= 0)
        return true;
    absent = errno == ENOSYS || errno == EBADF;
    return false;
}

void qt_slots_lend_(qt_slot_t *const *slots, size_t count, size_t depth)
{
    static struct iovec ranges[QT_BATCH];
    for (size_t i = 0; i < count; i++) {
        const qt_shape_t *shape = slots[i]->arena->shape;
        size_t part = depth < shape->size ? depth : shape->size;
#ifdef QT_GROW_DOWN
        ranges[i].iov_base = (char *)slots[i]->stack.base + shape->size - part;
#else
        ranges[i].iov_base = (char *)slots[i]->stack.base - shape->annex;
#endif
        ranges[i].iov_len = part + shape->annex;
    }
    if (lend_at_once(ranges, count))
        return;
    for (size_t first = 0, last; first < count; first = last + 1) {
        for (last = first; last + 1 < count && slots[last + 1] == slots[last] + 1;)
            last++;
        char *start = ranges[first].iov_base, *end = ranges[last].iov_base;
        (void)madvise(start, (size_t)(end - start) + ranges[last].iov_len, MADV_FREE);
    }
}
