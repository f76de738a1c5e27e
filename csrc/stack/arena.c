#define _GNU_SOURCE
#include "stack/arena.h"

#include "stack/growth.h"
#include "stack/guard.h"
#include "stack/limits.h"
#include "stack/mapping.h"
#include "stack/usage.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* One stack in use keeps the address space of its whole arena, which is the reason for limits. */
#define MAX_SLOTS 128
#define MAX_LENGTH (QT_STACK_MAX / 32)
#define MAX_SHARE 64 /* an arena is at most this fraction of the address space */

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
    for (size_t i = 0; i < arena->count; i++) {
        qt_slot_t *slot = &arena->slots[i];
#ifdef QT_GROW_DOWN
        slot->stack.base = arena->start + i * stride + shape->guard;
#else
        slot->stack.base = arena->start + i * stride + shape->annex;
#endif
        slot->stack.size = shape->size;
        slot->arena = arena;
        slot->guarded = slot->grows = arena->grows;
        slot->stack.guard = QT_GUARD_MPROTECT; /* as a growing stack's is */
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

void qt_arena_unmap_(qt_arena_t *arena)
{
    delist(arena);
    for (size_t i = 0; i < arena->count; i++) {
        qt_slot_t *slot = &arena->slots[i];
        qt_list_remove(&slot->link);
        if (slot->guarded && !slot->grows)
            qt_guard_forget_(slot->stack.guard);
    }
    arena->shape->slots -= arena->count;
    unmap(arena);
    free(arena);
}

/* Slots. */

static struct iovec ranges[QT_BATCH]; /* the caller's stack may be tiny */

static char *guard_start(const qt_slot_t *slot)
{
#ifdef QT_GROW_DOWN
    return (char *)slot->stack.base - slot->arena->shape->guard;
#else
    return (char *)slot->stack.base + slot->stack.size;
#endif
}

/* Guards a run of cold slots and gives each its first page, in two system calls for all of them.
 * They move to the head of the cold list, so that they are the next to be used. */
static void prepare_together(qt_slot_t *first, size_t most)
{
    const qt_slot_t *end = first->arena->slots + first->arena->count;
    size_t count = 0, guard = first->arena->shape->guard, page = (size_t)getpagesize();
    for (qt_slot_t *slot = first; count < most && slot < end && !slot->guarded && !slot->reserved;
         slot++)
        ranges[count++] = (struct iovec){guard_start(slot), guard};
    count = qt_advise_all_(ranges, count, MADV_GUARD_INSTALL) / guard;
    for (size_t i = count; i--;) {
        qt_list_remove(&first[i].link);
        qt_list_push_front(&first->arena->shape->cold, &first[i].link);
        first[i].stack.guard = QT_GUARD_MADVISE;
        first[i].guarded = true;
        ranges[i] = (struct iovec){qt_at_depth_(&first[i].stack, page, page), page};
    }
    if (count)
        qt_advise_all_(ranges, count, MADV_POPULATE_WRITE);
}

bool qt_slot_guard_(qt_slot_t *slot, size_t ahead)
{
    if (slot->reserved && !qt_make_usable_(start_of(slot), stride_of(slot->arena)))
        return false;
    slot->reserved = false;
    if (!slot->guarded && ahead && qt_stack_guard_mode() == QT_GUARD_MADVISE)
        prepare_together(slot, ahead + 1);
    if (!slot->guarded)
        slot->guarded =
            qt_guard_install_(guard_start(slot), slot->arena->shape->guard, &slot->stack.guard);
    return slot->guarded;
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
    slot->reused = slot->spread = false;
    size_t gap =
        slot->grows ? arena->shape->guard + slot->stack.size - qt_stack_mapped_(&slot->stack) : 0;
    if (madvise(start_of(slot) + gap, stride_of(arena) - gap, MADV_DONTNEED) == 0)
        return;
    qt_stack_reset_high_water(&slot->stack);
    if (qt_stack_overflowed(&slot->stack))
        memset(guard_start(slot), 0, arena->shape->guard);
}

/* Giving back a run of slots. Its page tables are half of what large stacks cost. */

/* Where the kernel frees the tables that become empty, this costs less than half as much as a new
 * mapping does, unless there are many guards to remove. */
static bool empty_in_place(qt_slot_t *first, size_t count)
{
    enum { MOST_GUARDS = 4 };
    const qt_arena_t *arena = first->arena;
    size_t guards = 0;
    for (qt_slot_t *slot = first; slot < first + count; slot++)
        if (slot->guarded && (slot->stack.guard != QT_GUARD_MADVISE || ++guards > MOST_GUARDS))
            return false;
    if (!qt_advice_frees_tables_())
        return false;
    for (qt_slot_t *slot = first; slot < first + count; slot++)
        if (slot->guarded &&
            madvise(guard_start(slot), arena->shape->guard, MADV_GUARD_REMOVE) != 0)
            return false;
    return madvise(start_of(first), count * stride_of(arena), MADV_DONTNEED) == 0;
}

static bool replace(qt_slot_t *first, size_t count, bool writable)
{
    size_t length = count * stride_of(first->arena);
    if (!qt_map_(start_of(first), length, PROT_NONE, MAP_FIXED | first->arena->flags))
        return false;
    writable = writable && qt_make_usable_(start_of(first), length);
    for (qt_slot_t *slot = first; slot < first + count; slot++)
        slot->reserved = !writable;
    return true;
}

static bool is_kept(const qt_slot_t *slot)
{
    return slot->state != QT_SLOT_COLD && slot->state != QT_SLOT_LEAVING;
}

/* The run takes in cold neighbours, since a guard shares a page table with the slot before it. */
void qt_slot_release_(qt_slot_t *slot)
{
    qt_arena_t *arena = slot->arena;
    qt_slot_t *first = slot, *end = slot + 1;
    while (first > arena->slots && !is_kept(first - 1))
        first--;
    while (end < arena->slots + arena->count && !is_kept(end))
        end++;
    /* mlockall fills a writable mapping as far as its first guard, and this run will have none. */
    bool writable = first != arena->slots;
    size_t count = (size_t)(end - first);
    bool emptied = (writable && empty_in_place(first, count)) || replace(first, count, writable);
    for (slot = first; slot < end; slot++) {
        if (slot->guarded)
            qt_guard_forget_(slot->stack.guard);
        slot->guarded = slot->reused = slot->spread = false;
        if (slot->state == QT_SLOT_COLD)
            continue;
        if (!emptied)
            qt_slot_drop_pages_(slot);
        slot->state = QT_SLOT_COLD;
        qt_list_remove(&slot->link);
        qt_list_push_back(&arena->shape->cold, &slot->link);
    }
}

/* Each page of a range costs the kernel a look, so a range is no deeper than need be. */
void qt_slots_lend_(qt_slot_t *const *slots, size_t count)
{
    size_t page = (size_t)getpagesize();
    for (size_t i = 0; i < count; i++) {
        const qt_slot_t *slot = slots[i];
        size_t depth = slot->spread ? (QT_KEPT + page - 1) & -page : page;
        size_t annex = slot->arena->shape->annex;
        depth = depth < slot->stack.size ? depth : slot->stack.size;
#ifdef QT_GROW_DOWN
        ranges[i].iov_base = qt_at_depth_(&slot->stack, depth, depth);
#else
        ranges[i].iov_base = (char *)slot->stack.base - annex;
#endif
        ranges[i].iov_len = depth + annex;
    }
    if (qt_advise_all_(ranges, count, MADV_FREE))
        return;
    for (size_t first = 0, last; first < count; first = last + 1) {
        for (last = first; last + 1 < count && slots[last + 1] == slots[last] + 1;)
            last++;
        char *start = ranges[first].iov_base, *end = ranges[last].iov_base;
        (void)madvise(start, (size_t)(end - start) + ranges[last].iov_len, MADV_FREE);
    }
}
