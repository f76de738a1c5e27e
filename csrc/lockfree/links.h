/* Links that are safe from ABA, and Treiber's stack on them.
 *
 * Nodes have numbers, from 1, and are never freed, so a thread that has fallen behind reads stale
 * values but valid memory. A link is a node's number and a 39-bit count of the changes to that
 * link. So a compare-and-swap fails if the same node has gone and come back, unless the thread
 * slept through an exact multiple of 2^39 changes. */
#ifndef QT_LOCKFREE_LINKS_H
#define QT_LOCKFREE_LINKS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum { QT_LINK_INDEX_BITS = 25, QT_NIL = 0 };

/* Tests define these, to force an interleaving and to show that the count is what saves it. */
#ifndef QT_BEFORE_SWING
#define QT_BEFORE_SWING() ((void)0)
#endif
#ifndef QT_COUNT_STEP
#define QT_COUNT_STEP ((uint64_t)1 << QT_LINK_INDEX_BITS)
#endif

/* Leads nowhere when zero. */
typedef _Atomic uint64_t qt_counted_t;

static inline uint32_t qt_index_of(uint64_t link)
{
    return link & ((1 << QT_LINK_INDEX_BITS) - 1);
}

static inline uint64_t qt_changed(uint64_t link, uint32_t index)
{
    return link - qt_index_of(link) + QT_COUNT_STEP + index;
}

static inline bool qt_swing(qt_counted_t *link, uint64_t seen, uint32_t index)
{
    QT_BEFORE_SWING();
    return atomic_compare_exchange_strong(link, &seen, qt_changed(seen, index));
}

/* Where a node keeps the number of the one below it. */
typedef _Atomic uint32_t *qt_below_t(void *nodes, uint32_t index);

static inline void qt_counted_push(qt_counted_t *top, qt_below_t *below, void *nodes,
                                   uint32_t index)
{
    uint64_t seen;
    do {
        seen = atomic_load(top);
        atomic_store_explicit(below(nodes, index), qt_index_of(seen), memory_order_relaxed);
    } while (!qt_swing(top, seen, index));
}

static inline uint32_t qt_counted_pop(qt_counted_t *top, qt_below_t *below, void *nodes)
{
    for (;;) {
        uint64_t seen = atomic_load(top);
        uint32_t index = qt_index_of(seen);
        if (index == QT_NIL || qt_swing(top, seen, atomic_load(below(nodes, index))))
            return index;
    }
}

#endif
