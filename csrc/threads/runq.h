/* A run queue: the highest priority first, and first in, first out within each. Valid when zero.
 * Its user does the locking, though anyone may look at `length`. */
#ifndef QT_THREADS_RUNQ_H
#define QT_THREADS_RUNQ_H

#include "threads/task.h"

/* A level is a priority, counted from 0. */
enum { QT_LEVELS = QT_PRIORITY_MAX - QT_PRIORITY_MIN + 1, QT_PLAIN_LEVEL = -QT_PRIORITY_MIN };
_Static_assert(QT_LEVELS <= 64, "each level has a bit in one word");

typedef struct qt_runq {
    uint64_t occupied; /* a bit for each level that has a task */
    _Atomic size_t length;
    struct {
        qt_node_t *first, *last;
    } levels[QT_LEVELS];
} qt_runq_t;

static inline int qt_level_of(qt_task_t *task)
{
    int own = QT_PEEK(task->priority) - QT_PRIORITY_MIN, floor = QT_PEEK(task->floor);
    return qt_has(task, QT_URGENT) ? QT_LEVELS - 1 : own > floor ? own : floor;
}

/* -1 for none. */
static inline int qt_top_level(uint64_t occupied)
{
    return occupied ? 63 - __builtin_clzll(occupied) : -1;
}

QT_INLINE void qt_runq_insert(qt_runq_t *queue, qt_task_t *task, int level, bool in_front)
{
    qt_node_t *node = &task->node, *first = queue->levels[level].first;
    node->next = in_front ? first : NULL;
    if (!first)
        queue->levels[level].first = queue->levels[level].last = node;
    else if (in_front)
        queue->levels[level].first = qt_task_of(first)->ahead = node;
    else
        queue->levels[level].last = (task->ahead = queue->levels[level].last)->next = node;
    task->level = (uint8_t)level;
    QT_POKE(task->queue, queue);
    queue->occupied |= (uint64_t)1 << level;
    QT_POKE(queue->length, QT_PEEK(queue->length) + 1);
}

QT_INLINE void qt_runq_push(qt_runq_t *queue, qt_task_t *task)
{
    qt_runq_insert(queue, task, qt_level_of(task), false);
}

/* For a queue that is not empty. */
static inline qt_task_t *qt_runq_first(const qt_runq_t *queue)
{
    return qt_task_of(queue->levels[qt_top_level(queue->occupied)].first);
}

QT_INLINE qt_task_t *qt_runq_pop_at(qt_runq_t *queue, int level)
{
    qt_task_t *task = qt_task_of(queue->levels[level].first);
    if (!(queue->levels[level].first = task->node.next))
        queue->occupied &= ~((uint64_t)1 << level);
    QT_POKE(task->queue, NULL);
    QT_POKE(queue->length, QT_PEEK(queue->length) - 1);
    return task;
}

QT_INLINE qt_task_t *qt_runq_pop(qt_runq_t *queue)
{
    return queue->occupied ? qt_runq_pop_at(queue, qt_top_level(queue->occupied)) : NULL;
}

/* False if the task is not there. */
static inline bool qt_runq_remove(qt_runq_t *queue, qt_task_t *task)
{
    if (QT_PEEK(task->queue) != queue)
        return false;
    if (queue->levels[task->level].first == &task->node)
        return qt_runq_pop_at(queue, task->level);
    if ((task->ahead->next = task->node.next))
        qt_task_of(task->node.next)->ahead = task->ahead;
    else
        queue->levels[task->level].last = task->ahead;
    QT_POKE(task->queue, NULL);
    QT_POKE(queue->length, QT_PEEK(queue->length) - 1);
    return true;
}

static inline void qt_runq_push_all(qt_runq_t *queue, qt_node_t *nodes)
{
    for (qt_node_t *next; nodes; nodes = next) {
        next = nodes->next;
        qt_runq_push(queue, qt_task_of(nodes));
    }
}

/* Brings a random task of the highest level to its front. The window keeps the cost bounded. */
static inline void qt_runq_shuffle(qt_runq_t *queue, uint64_t *random)
{
    enum { WINDOW = 128 };
    if (!queue->occupied)
        return;
    int level = qt_top_level(queue->occupied);
    unsigned count = 0;
    qt_node_t *picked = queue->levels[level].first;
    for (qt_node_t *node = picked; node && count < WINDOW; node = node->next)
        count++;
    for (unsigned place = qt_random(random, count); place; place--)
        picked = picked->next;
    qt_runq_remove(queue, qt_task_of(picked));
    qt_runq_insert(queue, qt_task_of(picked), level, true);
}

#endif
