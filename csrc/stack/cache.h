/* A few free stacks that one OS thread keeps to itself, so that it can reuse them with no lock.
 * They count as pooled, and the pool takes them back whenever it gives back its own. */
#ifndef QT_STACK_CACHE_H
#define QT_STACK_CACHE_H

#include "stack/arena.h"

#pragma GCC visibility push(hidden)

enum { QT_CACHED = 16 };

/* It takes nothing unless it is open. */
typedef struct {
    unsigned room, count;                  /* the owner's; no slot is in use from `count` on */
    _Atomic(qt_slot_t *) slots[QT_CACHED]; /* any thread may take one, and leave null */
    qt_link_t link;                        /* among the open ones, under the pool's lock */
} qt_stack_cache_t;

void qt_stack_cache_open_(qt_stack_cache_t *cache);
void qt_stack_cache_close_(qt_stack_cache_t *cache);

/* qt_stack_alloc_annexed and qt_stack_free, for the owner. One that does not `lend` is to call
 * qt_stack_lend_ when it has time. */
qt_stack_t *qt_stack_cache_take_(qt_stack_cache_t *cache, size_t size, size_t annex);
void qt_stack_cache_put_(qt_stack_cache_t *cache, qt_stack_t *stack, bool lend);

/* Lets the kernel take the pages of the free stacks that a large crowd has left. */
void qt_stack_lend_(void);

/* qt_stack_age, but it takes no lock unless there is something to do. */
void qt_stack_age_if_due_(void);

/* qt_reserve_refill_, at the expense of free stacks if need be. */
bool qt_stack_refill_reserve_(void);

/* For the pool, with its lock held. */
void qt_stack_caches_drain_(void);
size_t qt_stack_caches_count_(void);

/* pool.c: qt_stack_free is the first of these, and then the second with the lock held. */
void qt_slot_tidy_(qt_slot_t *slot);
void qt_slot_return_(qt_slot_t *slot, bool lend);
void qt_stack_pool_lock_(void);
void qt_stack_pool_unlock_(void);

#pragma GCC visibility pop

#endif
