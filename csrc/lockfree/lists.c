/* Treiber's stack, and Michael and Scott's queue. tests/spin/fifo.pml is a model of both.
 *
 * Nodes are in one array for the structure's whole life, so a thread that has fallen behind reads
 * stale values but never freed memory. A link is a node's index and a 40-bit count of the changes
 * to that link. So a compare-and-swap fails if the same node has gone and come back (ABA), unless
 * the thread slept through an exact multiple of 2^40 changes. */
#include "qt_lockfree.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>

/* Tests define these, to force an interleaving and to show that the count is what saves it. */
#ifndef BEFORE_SWAP
#define BEFORE_SWAP() ((void)0)
#endif
#ifndef COUNT_STEP
#define COUNT_STEP ((uint64_t)1 << INDEX_BITS)
#endif

enum { INDEX_BITS = 24, NIL = 0, CACHE_LINE = 64 };
_Static_assert(QT_LOCKFREE_CAPACITY_MAX + 1 < 1 << INDEX_BITS, "a queue has one node more");

typedef _Atomic uint64_t link_t;

typedef struct {
    _Atomic(void *) value;
    link_t next;            /* in a queue */
    _Atomic uint32_t below; /* in a stack, such as that of the spare nodes */
} node_t;

typedef struct {
    link_t link;
    char apart[CACHE_LINE - sizeof(link_t)];
} end_t;

struct qt_lifo {
    end_t spare, top;
    node_t nodes[];
};

/* `head` is the node before the first value. `tail` is the last node, or one short of it. */
struct qt_fifo {
    end_t spare, head, tail;
    node_t nodes[];
};

static uint32_t index_of(uint64_t link)
{
    return link & ((1 << INDEX_BITS) - 1);
}

static uint64_t changed(uint64_t link, uint32_t index)
{
    return link - index_of(link) + COUNT_STEP + index;
}

static bool swing(link_t *link, uint64_t seen, uint32_t index)
{
    BEFORE_SWAP();
    return atomic_compare_exchange_strong(link, &seen, changed(seen, index));
}

static void push(node_t *nodes, end_t *top, uint32_t index)
{
    uint64_t seen;
    do {
        seen = atomic_load(&top->link);
        atomic_store_explicit(&nodes[index].below, index_of(seen), memory_order_relaxed);
    } while (!swing(&top->link, seen, index));
}

static uint32_t pop(node_t *nodes, end_t *top)
{
    for (;;) {
        uint64_t seen = atomic_load(&top->link);
        uint32_t index = index_of(seen);
        if (index == NIL || swing(&top->link, seen, atomic_load(&nodes[index].below)))
            return index;
    }
}

/* Takes a spare node for `value`, or gives NIL. */
static uint32_t fill(node_t *nodes, end_t *spare, void *value)
{
    uint32_t index = pop(nodes, spare);
    if (index != NIL)
        atomic_store_explicit(&nodes[index].value, value, memory_order_release);
    return index;
}

static void *allocate(size_t header, size_t capacity)
{
    if (capacity == 0 || capacity > QT_LOCKFREE_CAPACITY_MAX)
        return NULL;
    return calloc(1, header + (capacity + 2) * sizeof(node_t));
}

static void stock(node_t *nodes, end_t *spare, size_t capacity)
{
    for (uint32_t index = 1; index <= capacity; index++)
        atomic_init(&nodes[index].below, index - 1);
    atomic_init(&spare->link, capacity);
}

/* The stack. */

qt_lifo_t *qt_lifo_new(size_t capacity)
{
    qt_lifo_t *stack = allocate(sizeof *stack, capacity);
    if (stack)
        stock(stack->nodes, &stack->spare, capacity);
    return stack;
}

void qt_lifo_free(qt_lifo_t *stack)
{
    free(stack);
}

int qt_lifo_push(qt_lifo_t *stack, void *value)
{
    uint32_t index = fill(stack->nodes, &stack->spare, value);
    if (index == NIL)
        return EAGAIN;
    push(stack->nodes, &stack->top, index);
    return 0;
}

int qt_lifo_pop(qt_lifo_t *stack, void **value)
{
    uint32_t index = pop(stack->nodes, &stack->top);
    if (index == NIL)
        return EAGAIN;
    *value = atomic_load(&stack->nodes[index].value);
    push(stack->nodes, &stack->spare, index);
    return 0;
}

/* The queue. */

qt_fifo_t *qt_fifo_new(size_t capacity)
{
    qt_fifo_t *queue = allocate(sizeof *queue, capacity);
    if (queue) {
        stock(queue->nodes, &queue->spare, capacity);
        atomic_init(&queue->head.link, capacity + 1);
        atomic_init(&queue->tail.link, capacity + 1);
    }
    return queue;
}

void qt_fifo_free(qt_fifo_t *queue)
{
    free(queue);
}

int qt_fifo_push(qt_fifo_t *queue, void *value)
{
    node_t *nodes = queue->nodes;
    uint32_t index = fill(nodes, &queue->spare, value);
    if (index == NIL)
        return EAGAIN;
    link_t *own = &nodes[index].next;
    atomic_store_explicit(own, changed(atomic_load(own), NIL), memory_order_release);
    for (;;) {
        uint64_t tail = atomic_load(&queue->tail.link);
        uint64_t next = atomic_load(&nodes[index_of(tail)].next);
        if (tail != atomic_load(&queue->tail.link))
            continue;
        if (index_of(next) != NIL) {
            swing(&queue->tail.link, tail, index_of(next));
        } else if (swing(&nodes[index_of(tail)].next, next, index)) {
            swing(&queue->tail.link, tail, index);
            return 0;
        }
    }
}

int qt_fifo_pop(qt_fifo_t *queue, void **value)
{
    node_t *nodes = queue->nodes;
    for (;;) {
        uint64_t head = atomic_load(&queue->head.link), tail = atomic_load(&queue->tail.link);
        uint32_t first = index_of(atomic_load(&nodes[index_of(head)].next));
        if (head != atomic_load(&queue->head.link))
            continue;
        if (first == NIL)
            return EAGAIN;
        if (index_of(head) == index_of(tail)) {
            swing(&queue->tail.link, tail, first);
            continue;
        }
        void *found = atomic_load(&nodes[first].value); /* after the swap, it may be reused */
        if (swing(&queue->head.link, head, first)) {
            push(nodes, &queue->spare, index_of(head));
            *value = found;
            return 0;
        }
    }
}
