/* Hands out stacks, and keeps a bounded number of freed ones ready for reuse. */
#define _GNU_SOURCE
#include "stack/arena.h"
#include "stack/guard.h"
#include "stack/settings.h"
#include "stack/usage.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Bounds both the warm slots, which hold pages, and the slots of idle arenas, which hold page
 * tables. */
#define POOL_LIMIT 1024

/* A pooled stack keeps this much. Signs of use just past it mean that the stack went deep. */
#define SHALLOW (64 << 10)
#define TRIPWIRE QT_SAMPLED

#define MAX_GUARD (64 << 10)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static qt_link_t shapes = QT_LIST_INIT(shapes);
static qt_link_t idle_arenas = QT_LIST_INIT(idle_arenas); /* the longest idle first */
static size_t idle_slots;
static qt_stack_stats_t stats = {.pool_limit = POOL_LIMIT};
static size_t page_size; /* 0 until set_up, and for good if a setting is bad */

static void lock_pool(void)
{
    pthread_mutex_lock(&lock);
}

static void unlock_pool(void)
{
    pthread_mutex_unlock(&lock);
}

static void enter_child(void)
{
    qt_arena_forked_();
    unlock_pool();
}

static void set_up(void)
{
    pthread_atfork(lock_pool, unlock_pool, enter_child);
    if (!qt_settings_error())
        page_size = (size_t)getpagesize();
}

static size_t whole_pages(size_t bytes)
{
    return (bytes + page_size - 1) & ~(page_size - 1);
}

static qt_shape_t *find_shape(size_t size, size_t annex)
{
    QT_LIST_FOREACH (link, &shapes) {
        qt_shape_t *shape = QT_CONTAINER(link, qt_shape_t, link);
        if (shape->size == size && shape->annex == annex)
            return shape;
    }
    qt_shape_t *shape = malloc(sizeof *shape);
    if (!shape)
        return NULL;
    /* A large frame can step over a narrow guard, but a wide one costs page tables. */
    size_t guard = whole_pages(size / 8 < MAX_GUARD ? size / 8 : MAX_GUARD);
    *shape = (qt_shape_t){.size = size, .annex = annex, .guard = guard};
    qt_list_init(&shape->warm);
    qt_list_init(&shape->cold);
    qt_list_push_front(&shapes, &shape->link);
    return shape;
}

static void free_shape_if_empty(qt_shape_t *shape)
{
    if (shape->slots == 0) {
        qt_list_remove(&shape->link);
        free(shape);
    }
}

static void enter_idle(qt_arena_t *arena)
{
    qt_list_push_back(&idle_arenas, &arena->idle);
    idle_slots += arena->count;
}

static void leave_idle(qt_arena_t *arena)
{
    qt_list_remove(&arena->idle);
    idle_slots -= arena->count;
}

static void unmap_longest_idle(void)
{
    qt_arena_t *arena = QT_CONTAINER(idle_arenas.next, qt_arena_t, idle);
    qt_shape_t *shape = arena->shape;
    for (size_t i = 0; i < arena->count; i++)
        stats.pooled -= arena->slots[i].state == QT_SLOT_WARM;
    stats.arenas--;
    stats.mapped -= arena->length;
    leave_idle(arena);
    qt_arena_unmap_(arena);
    free_shape_if_empty(shape);
}

static void unmap_all_idle(void)
{
    while (idle_slots)
        unmap_longest_idle();
}

static qt_slot_t *cold_slot(qt_shape_t *shape)
{
    if (qt_list_empty(&shape->cold)) {
        qt_arena_t *arena = qt_arena_map_(shape);
        if (!arena) {
            free_shape_if_empty(shape);
            return NULL;
        }
        stats.arenas++;
        stats.mapped += arena->length;
        enter_idle(arena);
    }
    qt_slot_t *slot = QT_CONTAINER(shape->cold.next, qt_slot_t, link);
    return slot->state == QT_SLOT_COLD || qt_slot_guard_(slot) ? slot : NULL;
}

static qt_slot_t *take_slot(size_t size, size_t annex)
{
    qt_shape_t *shape = find_shape(size, annex);
    qt_slot_t *slot;
    if (!shape)
        return NULL;
    if (!qt_list_empty(&shape->warm)) {
        slot = QT_CONTAINER(shape->warm.next, qt_slot_t, link);
        stats.pooled--;
    } else if (!(slot = cold_slot(shape))) {
        return NULL;
    }
    qt_list_remove(&slot->link);
    slot->state = QT_SLOT_IN_USE;
    stats.in_use++;
    if (slot->arena->in_use++ == 0)
        leave_idle(slot->arena);
    return slot;
}

qt_stack_t *qt_stack_alloc_annexed(size_t size, size_t annex)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, set_up);
    if (size == 0)
        size = qt_stack_default_size();
    if (!page_size || size < QT_STACK_MIN || size > QT_STACK_MAX || annex > QT_STACK_MAX) {
        errno = EINVAL;
        return NULL;
    }
    size = whole_pages(size);
    annex = whole_pages(annex);
    lock_pool();
    qt_slot_t *slot = take_slot(size, annex);
    if (!slot && idle_slots) {
        /* Idle arenas of other shapes may be holding the address space that this one needs. */
        unmap_all_idle();
        slot = take_slot(size, annex);
    }
    unlock_pool();
    if (!slot) {
        errno = ENOMEM;
        return NULL;
    }
    if (slot->reused)
        qt_stack_wipe_(&slot->stack);
    return &slot->stack;
}

qt_stack_t *qt_stack_alloc(size_t size)
{
    qt_stack_t *stack = qt_stack_alloc_annexed(size, 0);
    const char *warning = stack ? qt_stack_take_warning() : NULL;
    if (warning) {
        fputs("quickthreads: ", stderr);
        fputs(warning, stderr);
        fputs("\n", stderr);
    }
    return stack;
}

/* Samples instead of asking the kernel. Recursion cannot cross the tripwire unseen; a frame that
 * leaves it all zero can, and keeps its pages until the stack leaves the pool. */
void qt_stack_trim(qt_stack_t *stack)
{
    if (stack->size >= SHALLOW + TRIPWIRE && qt_sample_dirty_(stack, SHALLOW + TRIPWIRE, 1))
        qt_slot_drop_pages_((qt_slot_t *)stack);
}

void qt_stack_free(qt_stack_t *stack)
{
    qt_slot_t *slot = (qt_slot_t *)stack;
    if (!slot)
        return;
    qt_arena_t *arena = slot->arena;
    stack->owner = NULL;
    stack->name = NULL;
    stack->saved_sp = NULL;
    slot->reporter = NULL;
    slot->reused = true;
    qt_forget_frames_(stack->base, stack->size);
    if (stack->guard == QT_GUARD_CANARY && qt_stack_overflowed(stack))
        qt_slot_drop_pages_(slot);
    qt_stack_trim(stack);

    lock_pool();
    if (stats.pooled == POOL_LIMIT && idle_slots)
        unmap_longest_idle();
    if (stats.pooled < POOL_LIMIT) {
        slot->state = QT_SLOT_WARM;
        qt_list_push_front(&arena->shape->warm, &slot->link);
        stats.pooled++;
    } else {
        qt_slot_drop_pages_(slot);
        slot->state = QT_SLOT_COLD;
        qt_list_push_front(&arena->shape->cold, &slot->link);
    }
    stats.in_use--;
    if (--arena->in_use == 0) {
        enter_idle(arena);
        while (idle_slots > POOL_LIMIT)
            unmap_longest_idle();
    }
    unlock_pool();
}

qt_t *qt_stack_sp(const qt_stack_t *stack)
{
    const qt_slot_t *slot = (const qt_slot_t *)stack;
    size_t skip = (size_t)(slot - slot->arena->slots) % 16 * 64;
    qt_t *sp = QT_SP(stack->base, stack->size);
#ifdef QT_GROW_DOWN
    return sp - skip;
#else
    return sp + skip;
#endif
}

void qt_stack_release_idle(void)
{
    lock_pool();
    unmap_all_idle();
    unlock_pool();
}

qt_stack_stats_t qt_stack_stats(void)
{
    lock_pool();
    qt_stack_stats_t copy = stats;
    unlock_pool();
    return copy;
}
