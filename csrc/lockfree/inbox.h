/* An intrusive list that any thread, or a signal handler, can add to without a lock.
 *
 * Nodes leave only all at once. So nobody follows a link that another thread may change, and there
 * is no ABA problem. Every operation is sequentially consistent, which lets a poster and a sleeper
 * each write first and then look at the other. */
#ifndef QT_LOCKFREE_INBOX_H
#define QT_LOCKFREE_INBOX_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

typedef struct qt_node {
    struct qt_node *next;
} qt_node_t;

typedef struct {
    _Atomic(qt_node_t *) newest;
} qt_inbox_t;

static inline bool qt_inbox_empty(qt_inbox_t *inbox)
{
    return !atomic_load(&inbox->newest);
}

static inline void qt_inbox_post(qt_inbox_t *inbox, qt_node_t *node)
{
    qt_node_t *newest = atomic_load_explicit(&inbox->newest, memory_order_relaxed);
    do
        node->next = newest;
    while (!atomic_compare_exchange_weak(&inbox->newest, &newest, node));
}

static inline qt_node_t *qt_inbox_take_newest_first(qt_inbox_t *inbox)
{
    return atomic_exchange(&inbox->newest, NULL);
}

static inline qt_node_t *qt_inbox_take_oldest_first(qt_inbox_t *inbox)
{
    qt_node_t *oldest = NULL;
    for (qt_node_t *node = qt_inbox_take_newest_first(inbox), *next; node; node = next) {
        next = node->next;
        node->next = oldest;
        oldest = node;
    }
    return oldest;
}

#endif
