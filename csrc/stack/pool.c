/* Hands out stacks, and keeps as many freed ones as the program is likely to ask for again.
 *
 * A new stack costs a guard, a page table and a page fault, so a crowd that comes and goes should
 * find its stacks waiting. But a process that has gone idle makes no call in which to give any
 * back, and we start no thread to do it. So:
 *
 *   - A crowd that overflows BASE_LIMIT may be a single spike, so the limit falls to SPIKE_LIMIT.
 *     It grows only when the pool has to replace stacks that it has just given back.
 *   - The pages of all but the latest BASE_LIMIT are lent: the kernel may take them. That is a
 *     quarter of the cost of a wave, so a scheduler, which knows when it idles, may put it off.
 *   - Stacks that nobody has needed for a whole PERIOD go back, with their page tables.
 *
 * Whatever goes back does so in batches, one run of neighbours at a time. */
#define _GNU_SOURCE
#include "stack/cache.h"
#include "stack/growth.h"
#include "stack/guard.h"
#include "stack/limits.h"
#include "stack/settings.h"
#include "stack/usage.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { BASE_LIMIT = 1024, SPIKE_LIMIT = 128, BATCH = QT_BATCH, PERIOD = 5 /* seconds */, FEW = 16 };

enum { MOST_AHEAD = 31 }; /* stacks that are prepared along with a new one */

/* Fractions of a limited address space: the most that free stacks take, and what all stacks take
 * before new ones are growing stacks. */
enum { SHARE = 8, WHOLE_SHARE = 16 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static qt_link_t shapes = QT_LIST_INIT(shapes);
static qt_link_t warm = QT_LIST_INIT(warm), lent = QT_LIST_INIT(lent); /* the latest first */
static qt_stack_stats_t stats = {.pool_limit = BASE_LIMIT};            /* but for in_use */
static atomic_size_t in_use;                                           /* written under the lock */
static size_t warm_count;    /* the rest of stats.pooled are lent */
static size_t pooled_bytes;  /* of address space */
static size_t regrets;       /* stacks given back for want of room, in this period or the last */
static size_t old_regrets;   /* those of the last */
static size_t fewest_pooled; /* in this period */
static _Atomic time_t period_end;
static atomic_bool has_surplus; /* more than FEW have been pooled since the last period ended */
static size_t page_size;        /* 0 until set_up, and for good if a setting is bad */

void qt_stack_pool_lock_(void)
{
    pthread_mutex_lock(&lock);
}

void qt_stack_pool_unlock_(void)
{
    pthread_mutex_unlock(&lock);
}

static void enter_child(void)
{
    qt_arena_forked_();
    qt_stack_pool_unlock_();
}

static void set_up(void)
{
    pthread_atfork(qt_stack_pool_lock_, qt_stack_pool_unlock_, enter_child);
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
    size_t guard = whole_pages(size / 8 < QT_MAX_GUARD ? size / 8 : QT_MAX_GUARD);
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

static size_t count_in_use(void)
{
    return atomic_load_explicit(&in_use, memory_order_relaxed);
}

/* Giving back. */

static void leave_pool(qt_slot_t *slot)
{
    qt_list_remove(&slot->link);
    qt_list_remove(&slot->age);
    warm_count -= slot->state == QT_SLOT_WARM;
    pooled_bytes -= slot->arena->slot_bytes;
    if (--stats.pooled < fewest_pooled)
        fewest_pooled = stats.pooled;
}

static void unmap_arena(qt_arena_t *arena)
{
    qt_shape_t *shape = arena->shape;
    stats.arenas--;
    stats.mapped -= arena->count * arena->slot_bytes;
    qt_arena_unmap_(arena);
    free_shape_if_empty(shape);
}

static void release_oldest(size_t count)
{
    qt_link_t leaving;
    qt_list_init(&leaving);
    for (; count && stats.pooled; count--) {
        qt_slot_t *slot =
            QT_CONTAINER(qt_list_empty(&lent) ? warm.prev : lent.prev, qt_slot_t, age);
        leave_pool(slot);
        slot->state = QT_SLOT_LEAVING;
        qt_list_push_back(&leaving, &slot->link);
        if (--slot->arena->kept == 0)
            unmap_arena(slot->arena);
    }
    while (!qt_list_empty(&leaving))
        qt_slot_release_(QT_CONTAINER(leaving.next, qt_slot_t, link));
}

/* Returns whether there were any. */
static bool release_all(void)
{
    qt_stack_caches_drain_();
    size_t count = stats.pooled;
    release_oldest(count);
    return count;
}

static void lend_excess(void)
{
    static qt_slot_t *slots[BATCH]; /* the caller's stack may be tiny */
    for (; warm_count > BASE_LIMIT; warm_count -= BATCH) {
        for (size_t i = 0; i < BATCH; i++) {
            slots[i] = QT_CONTAINER(warm.prev, qt_slot_t, age);
            slots[i]->state = QT_SLOT_LENT;
            qt_list_remove(&slots[i]->age);
            qt_list_push_front(&lent, &slots[i]->age);
        }
        qt_slots_lend_(slots, BATCH);
    }
}

static time_t seconds_now(void)
{
    struct timespec now;
    return clock_gettime(CLOCK_MONOTONIC_COARSE, &now) == 0 ? now.tv_sec : 0;
}

static void age(void)
{
    time_t now = seconds_now();
    if (now < period_end)
        return;
    /* After a long silence, all have gone unused for a period. */
    bool silent = now >= period_end + PERIOD && period_end;
    size_t unneeded = silent ? stats.pooled : fewest_pooled;
    unneeded -= unneeded < FEW ? unneeded : FEW;
    release_oldest(unneeded);
    old_regrets = regrets = silent || regrets < old_regrets ? 0 : regrets - old_regrets;
    if (stats.pool_limit > BASE_LIMIT + unneeded)
        stats.pool_limit -= unneeded;
    else if (stats.pool_limit > BASE_LIMIT || !regrets)
        stats.pool_limit = BASE_LIMIT;
    fewest_pooled = stats.pooled;
    has_surplus = stats.pooled > FEW;
    period_end = now + PERIOD;
}

void qt_stack_age(void)
{
    qt_stack_pool_lock_();
    time_t before = period_end;
    age();
    if (period_end != before)
        qt_stack_caches_drain_();
    qt_stack_pool_unlock_();
}

void qt_stack_age_if_due_(void)
{
    if (has_surplus && seconds_now() >= period_end)
        qt_stack_age();
}

void qt_stack_lend_(void)
{
    qt_stack_pool_lock_();
    lend_excess();
    qt_stack_pool_unlock_();
}

/* Allocating. */

static qt_slot_t *cold_slot(qt_shape_t *shape)
{
    if (qt_list_empty(&shape->cold)) {
        qt_limits_read_();
        size_t space = qt_address_space_();
        qt_arena_t *arena = qt_arena_map_(
            shape, space < QT_ALL_ADDRESSES && stats.mapped + shape->size > space / WHOLE_SHARE);
        if (!arena) {
            free_shape_if_empty(shape);
            return NULL;
        }
        stats.arenas++;
        stats.mapped += arena->count * arena->slot_bytes;
    }
    qt_slot_t *slot = QT_CONTAINER(shape->cold.next, qt_slot_t, link);
    size_t ahead = count_in_use() / QT_CROWD; /* each costs memory before it is needed */
    if (!qt_slot_guard_(slot, ahead < MOST_AHEAD ? ahead : MOST_AHEAD)) {
        if (slot->arena->kept == 0)
            unmap_arena(slot->arena);
        return NULL;
    }
    qt_list_remove(&slot->link);
    slot->arena->kept++;
    if (regrets) {
        regrets--;
        stats.pool_limit++;
    }
    return slot;
}

static qt_slot_t *take_slot(size_t size, size_t annex)
{
    if (regrets)
        age();
    qt_shape_t *shape = find_shape(size, annex);
    qt_slot_t *slot;
    if (!shape)
        return NULL;
    if (!qt_list_empty(&shape->warm))
        leave_pool(slot = QT_CONTAINER(shape->warm.next, qt_slot_t, link));
    else if (!(slot = cold_slot(shape)))
        return NULL;
    if (stats.pooled > QT_CROWD && !qt_list_empty(&shape->warm))
        slot->next_base = QT_CONTAINER(shape->warm.next, qt_slot_t, link)->stack.base;
    slot->state = QT_SLOT_IN_USE;
    atomic_store_explicit(&in_use, count_in_use() + 1, memory_order_relaxed);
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
    qt_stack_pool_lock_();
    qt_slot_t *slot = take_slot(size, annex);
    if (!slot && release_all()) /* those of other shapes may hold the space that this one needs */
        slot = take_slot(size, annex);
    qt_stack_pool_unlock_();
    if (!slot) {
        errno = ENOMEM;
        return NULL;
    }
    if (slot->reused && !slot->shallow)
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

bool qt_stack_refill_reserve_(void)
{
    qt_stack_pool_lock_();
    bool enough = qt_reserve_refill_();
    if (!enough && release_all())
        enough = qt_reserve_refill_();
    qt_stack_pool_unlock_();
    return enough;
}

/* Samples instead of asking the kernel. Recursion cannot cross the sample unseen; a frame that
 * leaves it all zero can, and keeps its pages until the stack leaves the pool. */
void qt_stack_trim(qt_stack_t *stack)
{
    qt_slot_t *slot = (qt_slot_t *)stack;
    if (slot->grows && qt_growing_shrink_(stack, 0))
        qt_stack_refill_reserve_();
    if (stack->size >= QT_KEPT && qt_sample_dirty_(stack, QT_KEPT, 1))
        qt_slot_drop_pages_(slot);
}

void qt_slot_tidy_(qt_slot_t *slot)
{
    qt_stack_t *stack = &slot->stack;
    stack->owner = NULL;
    stack->name = NULL;
    stack->saved_sp = NULL;
    slot->reporter = NULL;
    slot->next_base = NULL;
    /* Sampling a page for the first time is a fault, which costs more than asking the kernel. */
    slot->shallow = (!slot->reused && qt_stack_has_one_page_(stack, QT_KEPT)) ||
                    qt_stack_stayed_shallow_(stack);
    slot->spread |= !slot->shallow;
    slot->reused = true;
    qt_forget_frames_(stack->base, stack->size);
    if (stack->guard == QT_GUARD_CANARY && qt_stack_overflowed(stack))
        qt_slot_drop_pages_(slot);
    if (!slot->shallow || slot->grows)
        qt_stack_trim(stack);
}

void qt_slot_return_(qt_slot_t *slot, bool lend)
{
    qt_arena_t *arena = slot->arena;
    if (stats.pooled >= stats.pool_limit) {
        if (stats.pool_limit == BASE_LIMIT)
            stats.pool_limit = SPIKE_LIMIT;
        size_t excess = stats.pooled - stats.pool_limit + BATCH;
        regrets += excess;
        release_oldest(excess);
    } else if (pooled_bytes > qt_address_space_() / SHARE) {
        release_oldest(BATCH);
    }
    slot->state = QT_SLOT_WARM;
    qt_list_push_front(&arena->shape->warm, &slot->link);
    qt_list_push_front(&warm, &slot->age);
    warm_count++;
    if (++stats.pooled > FEW && !has_surplus)
        has_surplus = true;
    pooled_bytes += arena->slot_bytes;
    atomic_store_explicit(&in_use, count_in_use() - 1, memory_order_relaxed);
    if (lend)
        lend_excess();
}

void qt_stack_free(qt_stack_t *stack)
{
    if (!stack)
        return;
    qt_slot_tidy_((qt_slot_t *)stack);
    qt_stack_age_if_due_();
    qt_stack_pool_lock_();
    qt_slot_return_((qt_slot_t *)stack, true);
    qt_stack_pool_unlock_();
}

qt_t *qt_stack_sp(const qt_stack_t *stack)
{
    const qt_slot_t *slot = (const qt_slot_t *)stack;
    size_t skip = (size_t)slot->stagger * 64;
    qt_t *sp = QT_SP(stack->base, stack->size);
#ifdef QT_GROW_DOWN
    return sp - skip;
#else
    return sp + skip;
#endif
}

void qt_stack_release_idle(void)
{
    qt_stack_pool_lock_();
    release_all();
    regrets = 0;
    stats.pool_limit = BASE_LIMIT;
    qt_stack_pool_unlock_();
}

qt_stack_stats_t qt_stack_stats(void)
{
    qt_stack_pool_lock_();
    qt_stack_stats_t copy = stats;
    size_t cached = qt_stack_caches_count_();
    copy.in_use = count_in_use() - cached;
    copy.pooled += cached;
    copy.pool_limit += cached;
    qt_stack_pool_unlock_();
    return copy;
}
