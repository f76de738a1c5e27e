/* A run queue: the highest priority first, and first in, first out within each. Valid when zero.
 * Its user does the locking, though anyone may look at `length`. */
#ifndef QT_THREADS_RUNQ_H
#define QT_THREADS_RUNQ_H

#include "threads/task.h"

enum { QT_LEVELS = QT_PRIORITY_MAX - QT_PRIORITY_MIN + 1 };
_Static_assert(QT_LEVELS <= 64, "each level has a bit in one word");

typedef struct {
    uint64_t occupied; /* a bit for each level that has a task */
    _Atomic size_t length;
    struct {
        qt_node_t *first, *last;
    } levels[QT_LEVELS];
} qt_runq_t;

static inline unsigned qt_level_of(qt_task_t *task)
{
    return (unsigned)(QT_PEEK(task->priority) - QT_PRIORITY_MIN);
}

/* Whether a task that yields would have to give way. */
static inline bool qt_runq_rivals(const qt_runq_t *queue, qt_task_t *task)
{
    return queue->occupied >> qt_level_of(task);
}

static inline void qt_runq_push(qt_runq_t *queue, qt_task_t *task)
{
    unsigned level = qt_level_of(task);
    task->node.next = NULL;
    if (queue->levels[level].first)
        queue->levels[level].last->next = &task->node;
    else
        queue->levels[level].first = &task->node;
    queue->levels[level].last = &task->node;
    queue->occupied |= (uint64_t)1 << level;
    QT_POKE(queue->length, QT_PEEK(queue->length) + 1);
}

static inline void qt_runq_push_front(qt_runq_t *queue, qt_task_t *task)
{
    unsigned level = qt_level_of(task);
    if (!(task->node.next = queue->levels[level].first))
        queue->levels[level].last = &task->node;
    queue->levels[level].first = &task->node;
    queue->occupied |= (uint64_t)1 << level;
    QT_POKE(queue->length, QT_PEEK(queue->length) + 1);
}

/* False if the task is not there. Takes time in proportion to the queue's length. */
static inline bool qt_runq_remove(qt_runq_t *queue, qt_task_t *task)
{
    for (uint64_t levels = queue->occupied; levels; levels &= levels - 1) {
        unsigned level = (unsigned)__builtin_ctzll(levels);
        qt_node_t *ahead = NULL, **link = &queue->levels[level].first;
        while (*link && *link != &task->node)
            link = &(ahead = *link)->next;
        if (!*link)
            continue;
        if (!(*link = task->node.next))
            queue->levels[level].last = ahead;
        if (!queue->levels[level].first)
            queue->occupied &= ~((uint64_t)1 << level);
        QT_POKE(queue->length, QT_PEEK(queue->length) - 1);
        return true;
    }
    return false;
}

static inline void qt_runq_push_all(qt_runq_t *queue, qt_node_t *nodes)
{
    for (qt_node_t *next; nodes; nodes = next) {
        next = nodes->next;
        qt_runq_push(queue, qt_task_of(nodes));
    }
}

static inline unsigned qt_runq_top(const qt_runq_t *queue)
{
    return 63 - (unsigned)__builtin_clzll(queue->occupied);
}

static inline qt_task_t *qt_runq_pop(qt_runq_t *queue)
{
    if (!queue->occupied)
        return NULL;
    unsigned level = qt_runq_top(queue);
    qt_node_t *node = queue->levels[level].first;
    if (!(queue->levels[level].first = node->next))
        queue->occupied &= ~((uint64_t)1 << level);
    QT_POKE(queue->length, QT_PEEK(queue->length) - 1);
    return qt_task_of(node);
}

/* Brings a random task of the highest level to its front. The window keeps the cost bounded. */
static inline void qt_runq_shuffle(qt_runq_t *queue, uint64_t *random)
{
    enum { WINDOW = 128 };
    if (!queue->occupied)
        return;
    unsigned level = qt_runq_top(queue), count = 0;
    qt_node_t *first = queue->levels[level].first, *ahead = first;
    for (qt_node_t *node = first; node && count < WINDOW; node = node->next)
        count++;
    unsigned place = qt_random(random, count);
    if (place == 0)
        return;
    while (--place)
        ahead = ahead->next;
    qt_node_t *picked = ahead->next;
    if (!(ahead->next = picked->next))
        queue->levels[level].last = ahead;
    picked->next = first;
    queue->levels[level].first = picked;
}

#endif
