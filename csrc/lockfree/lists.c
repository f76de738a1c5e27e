/* A stack of words, and Michael and Scott's queue, each with its nodes in one array.
 * tests/spin/fifo.pml is a model of both. */
#include "qt_lockfree.h"

#include "lockfree/links.h"

#include <errno.h>
#include <stdlib.h>

enum { CACHE_LINE = 64 };
_Static_assert(QT_LOCKFREE_CAPACITY_MAX + 1 < 1 << QT_LINK_INDEX_BITS, "a queue has one node more");

typedef struct {
    _Atomic(void *) value;
    qt_counted_t next;      /* in a queue */
    _Atomic uint32_t below; /* in a stack, such as that of the spare nodes */
} node_t;

typedef struct {
    qt_counted_t link;
    char apart[CACHE_LINE - sizeof(qt_counted_t)];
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

static _Atomic uint32_t *below(void *nodes, uint32_t index)
{
    return &((node_t *)nodes)[index].below;
}

static void push(node_t *nodes, end_t *top, uint32_t index)
{
    qt_counted_push(&top->link, below, nodes, index);
}

static uint32_t pop(node_t *nodes, end_t *top)
{
    return qt_counted_pop(&top->link, below, nodes);
}

/* Takes a spare node for `value`, or gives QT_NIL. */
static uint32_t fill(node_t *nodes, end_t *spare, void *value)
{
    uint32_t index = pop(nodes, spare);
    if (index != QT_NIL)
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
    if (index == QT_NIL)
        return EAGAIN;
    push(stack->nodes, &stack->top, index);
    return 0;
}

int qt_lifo_pop(qt_lifo_t *stack, void **value)
{
    uint32_t index = pop(stack->nodes, &stack->top);
    if (index == QT_NIL)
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
    if (index == QT_NIL)
        return EAGAIN;
    qt_counted_t *own = &nodes[index].next;
    atomic_store_explicit(own, qt_changed(atomic_load(own), QT_NIL), memory_order_release);
    for (;;) {
        uint64_t tail = atomic_load(&queue->tail.link);
        uint64_t next = atomic_load(&nodes[qt_index_of(tail)].next);
        if (tail != atomic_load(&queue->tail.link))
            continue;
        if (qt_index_of(next) != QT_NIL) {
            qt_swing(&queue->tail.link, tail, qt_index_of(next));
        } else if (qt_swing(&nodes[qt_index_of(tail)].next, next, index)) {
            qt_swing(&queue->tail.link, tail, index);
            return 0;
        }
    }
}

int qt_fifo_pop(qt_fifo_t *queue, void **value)
{
    node_t *nodes = queue->nodes;
    for (;;) {
        uint64_t head = atomic_load(&queue->head.link), tail = atomic_load(&queue->tail.link);
        uint32_t first = qt_index_of(atomic_load(&nodes[qt_index_of(head)].next));
        if (head != atomic_load(&queue->head.link))
            continue;
        if (first == QT_NIL)
            return EAGAIN;
        if (qt_index_of(head) == qt_index_of(tail)) {
            qt_swing(&queue->tail.link, tail, first);
            continue;
        }
        void *found = atomic_load(&nodes[first].value); /* after the swap, it may be reused */
        if (qt_swing(&queue->head.link, head, first)) {
            push(nodes, &queue->spare, qt_index_of(head));
            *value = found;
            return 0;
        }
    }
}
