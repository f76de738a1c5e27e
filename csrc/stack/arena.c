#define _GNU_SOURCE
#include "stack/arena.h"

#include "stack/guard.h"

#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

/* One stack in use keeps the page tables of its whole arena, which is the reason for a limit. */
#define MAX_SLOTS 128
#define MAX_LENGTH (QT_STACK_MAX / 32)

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

qt_arena_t *qt_arena_map_(qt_shape_t *shape)
{
    size_t stride = shape->guard + shape->size + shape->annex;
    size_t count = shape->slots + 1; /* the shape's total doubles */
    if (count > MAX_SLOTS)
        count = MAX_SLOTS;
    if (count > MAX_LENGTH / stride)
        count = MAX_LENGTH / stride + 1;

    char *start;
    while ((start = mmap(NULL, count * stride, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0)) ==
           MAP_FAILED)
        if ((count /= 2) == 0)
            return NULL;

    qt_arena_t *arena = calloc(1, sizeof *arena + count * sizeof *arena->slots);
    if (!arena) {
        munmap(start, count * stride);
        return NULL;
    }
    /* A huge page would make a stack's first byte cost 2 MiB. Kernels without them refuse. */
    (void)madvise(start, count * stride, MADV_NOHUGEPAGE);

    *arena = (qt_arena_t){.shape = shape, .start = start, .length = count * stride, .count = count};
    qt_list_init(&arena->idle);
    for (size_t i = 0; i < count; i++) {
        qt_slot_t *slot = &arena->slots[i];
#ifdef QT_GROW_DOWN
        slot->stack.base = start + i * stride + shape->guard;
#else
        slot->stack.base = start + i * stride + shape->annex;
#endif
        slot->stack.size = shape->size;
        slot->arena = arena;
        qt_list_push_back(&shape->cold, &slot->link);
    }
    shape->slots += count;
    enlist(arena);
    return arena;
}

void qt_arena_unmap_(qt_arena_t *arena)
{
    delist(arena);
    for (size_t i = 0; i < arena->count; i++) {
        qt_slot_t *slot = &arena->slots[i];
        qt_list_remove(&slot->link);
        if (slot->state != QT_SLOT_UNGUARDED)
            qt_guard_forget_(slot->stack.guard);
    }
    arena->shape->slots -= arena->count;
    /* At the limit on mappings the kernel cannot split one. The memory can still go back. */
    if (munmap(arena->start, arena->length) != 0)
        (void)madvise(arena->start, arena->length, MADV_DONTNEED);
    free(arena);
}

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
    return qt_guard_install_(guard_start(slot), slot->arena->shape->guard, &slot->stack.guard);
}

qt_slot_t *qt_slot_guarded_at_(const void *address)
{
    qt_slot_t *found = NULL;
    walkers++;
    for (qt_arena_t *arena = qt_arenas_; arena && !found; arena = arena->next) {
        size_t offset = (uintptr_t)address - (uintptr_t)arena->start;
        if (offset >= arena->length)
            continue;
        qt_slot_t *slot = &arena->slots[offset / (arena->length / arena->count)];
        if (slot->state == QT_SLOT_IN_USE &&
            (uintptr_t)address - (uintptr_t)guard_start(slot) < arena->shape->guard)
            found = slot;
    }
    walkers--;
    return found;
}

/* Both kinds of real guard outlive MADV_DONTNEED, and a canary is made whole by it. */
void qt_slot_drop_pages_(qt_slot_t *slot)
{
    qt_arena_t *arena = slot->arena;
    size_t stride = arena->length / arena->count;
    slot->reused = false;
    if (madvise(arena->start + (size_t)(slot - arena->slots) * stride, stride, MADV_DONTNEED) == 0)
        return;
    qt_stack_reset_high_water(&slot->stack);
    if (qt_stack_overflowed(&slot->stack))
        memset(guard_start(slot), 0, arena->shape->guard);
}
