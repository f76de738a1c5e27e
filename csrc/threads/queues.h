/* Putting threads in the pool's run queues and taking them out: the fast paths of queues.c, and the
 * requests of preempt.c. */
#ifndef QT_THREADS_QUEUES_H
#define QT_THREADS_QUEUES_H

#include "qt_runtime.h"
#include "threads/scheduler.h"

#pragma GCC visibility push(hidden)

/* Preemption. */

extern _Atomic bool qt_preempts_by_priority_;
extern _Atomic int64_t qt_time_slice_;

/* Counts the reasons for safepoints to leave their fast path. */
static inline void qt_count_pending(int change)
{
    __atomic_fetch_add(&qt_safepoint_pending_, (unsigned)change, __ATOMIC_SEQ_CST);
}

/* Asks the worker of the lowest running thread to switch, if a higher one is waiting. */
void qt_preempt_review_(void);

/* At a safepoint of the worker's running thread: whether it must yield. */
bool qt_preempt_is_due_(qt_worker_t *worker, qt_task_t *self);

/* Withdraws any request to the worker. */
void qt_preempt_dismiss_(qt_worker_t *worker);

/* For the monitor. Returns when it is next due. */
qt_time_t qt_preempt_time_slices_(void);

/* The pool's run queues. `worker` is the caller's own, or null. */

static inline bool qt_is_plain(qt_task_t *task)
{
    return !(QT_PEEK(task->priority) | QT_PEEK(task->floor) |
             (QT_PEEK(task->requests) & (QT_AWAITED | QT_URGENT))) ||
           (qt_level_of(task) == QT_PLAIN_LEVEL && !qt_has(task, QT_AWAITED));
}

/* False if the task is not plain, and so has no place in a worker's queue. */
QT_INLINE bool qt_worker_put(qt_worker_t *worker, qt_task_t *task, bool in_front)
{
    qt_spin_lock(&worker->lock);
    bool plain = qt_is_plain(task);
    if (QT_LIKELY(plain))
        qt_runq_insert(&worker->queue, task, QT_PLAIN_LEVEL, in_front);
    qt_spin_unlock(&worker->lock);
    return plain;
}

/* Whether a runnable thread could be above a running one. */
static inline bool qt_pool_has_ranks(void)
{
    return QT_UNLIKELY((unsigned)QT_PEEK(qt_pool_.shared_levels) | QT_PEEK(qt_pool_.lowly));
}

/* After a thread has been queued: finds it a worker, if one is idle or has a lower thread. */
static inline void qt_pool_announce(void)
{
    qt_pool_notify();
    if (qt_pool_has_ranks())
        qt_preempt_review_();
}

/* Queues a pooled task, first or last of its level, with no word to its engine. */
void qt_pool_queue_(qt_worker_t *worker, qt_task_t *task, bool in_front);

QT_INLINE void qt_pool_queue(qt_worker_t *worker, qt_task_t *task)
{
    if (QT_LIKELY(worker && qt_worker_put(worker, task, false)))
        qt_pool_announce();
    else
        qt_pool_queue_(worker, task, false);
}

/* Makes a pooled task runnable. */
QT_INLINE void qt_pool_ready(qt_worker_t *worker, qt_task_t *task)
{
    if (!qt_has(task, QT_IN_ENGINE) || !qt_hooks_.gate(task, false))
        qt_pool_queue(worker, task);
}

/* Moves a task, if it is in a run queue, to where it now belongs. */
void qt_pool_requeue_(qt_worker_t *worker, qt_task_t *task, bool in_front);

/* Queues a chain of tasks that were runnable already, and wakes nobody. */
void qt_pool_accept_(qt_worker_t *worker, qt_node_t *tasks);

/* Sends a QT_HOMED thread to its worker, ahead of the queue there. EAGAIN if that cannot start. */
int qt_pool_mail_(qt_record_t *thread);

static inline void qt_set_running(qt_worker_t *worker, qt_record_t *thread)
{
    atomic_store_explicit(&worker->running, thread, memory_order_release);
}

/* Whether the worker's own queue is all that it has to look at. */
static inline bool qt_worker_is_calm(qt_worker_t *worker)
{
    return !QT_PEEK(worker->attention) && qt_inbox_empty(&qt_pool_.inbox) &&
           !QT_PEEK(qt_pool_.shared_levels);
}

/* The first thread of a worker's queue, if `yielder` is null or must give way to it. */
QT_INLINE qt_task_t *qt_worker_take(qt_worker_t *worker, qt_task_t *yielder)
{
    if (!QT_PEEK(worker->queue.length) ||
        (yielder && !qt_is_plain(yielder) && qt_level_of(yielder) > QT_PLAIN_LEVEL))
        return NULL;
    qt_spin_lock(&worker->lock);
    qt_task_t *task =
        worker->queue.occupied ? qt_runq_pop_at(&worker->queue, QT_PLAIN_LEVEL) : NULL;
    qt_spin_unlock(&worker->lock);
    return task;
}

/* The same among all queues, for a worker that is not calm. The caller may be armed. */
qt_task_t *qt_worker_attend_(qt_worker_t *worker, qt_task_t *yielder);

#pragma GCC visibility pop

#endif
