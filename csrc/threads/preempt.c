/* Preemption. A worker is asked through its `attention`, and its thread yields at a safepoint.
 *
 * The aim is that the highest runnable threads are the ones running. Only the worker of the lowest
 * is ever asked. When it has switched it looks whether another should be, and so on. The monitor
 * times slices, and makes up for any request that a race has lost. */
#define _GNU_SOURCE
#include "threads/queues.h"

#define REQUESTS (QT_ATTEND_PREEMPT | QT_ATTEND_SLICE)
#define SHORTEST_PERIOD (50 * QT_MICROSECOND)

unsigned qt_safepoint_pending_;
_Atomic bool qt_preempts_by_priority_ = true;
_Atomic int64_t qt_time_slice_;

static void ask(qt_worker_t *worker, uint32_t requests)
{
    if ((QT_PEEK(worker->attention) & requests) == requests)
        return;
    qt_count_pending(1); /* first, so that the count is never too low */
    if (atomic_fetch_or(&worker->attention, requests) & QT_ATTEND_PREEMPT)
        qt_count_pending(-1);
}

void qt_preempt_dismiss_(qt_worker_t *worker)
{
    if (QT_PEEK(worker->attention) & QT_ATTEND_PREEMPT &&
        atomic_fetch_and(&worker->attention, ~(uint32_t)REQUESTS) & QT_ATTEND_PREEMPT)
        qt_count_pending(-1);
}

/* The worker's running thread, unless asking that to switch would be in vain. */
static qt_task_t *movable(qt_worker_t *worker)
{
    qt_record_t *thread = atomic_load(&worker->running);
    return thread && !(QT_PEEK(thread->task.manner) & QT_PINNED) ? &thread->task : NULL;
}

static bool is_outranked(int level)
{
    return QT_PEEK(qt_preempts_by_priority_) &&
           (atomic_load(&qt_pool_.shared_levels) > level + 1 ||
            (level < QT_PLAIN_LEVEL && qt_pool_has_plain_work_()));
}

void qt_preempt_review_(void)
{
    if (atomic_load(&qt_pool_.searching) ||
        atomic_load(&qt_pool_.awake) < atomic_load(&qt_pool_.limit))
        return; /* an idle worker will do */
    qt_worker_t *victim = NULL;
    int lowest = QT_LEVELS;
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        qt_task_t *task = movable(qt_workers_[i]);
        int level = task ? qt_level_of(task) : QT_LEVELS;
        if (level < lowest) {
            lowest = level;
            victim = qt_workers_[i];
        }
    }
    if (victim && is_outranked(lowest))
        ask(victim, QT_ATTEND_PREEMPT);
}

/* The request is withdrawn before its reason is looked at, and made again for the yield to see. */
bool qt_preempt_is_due_(qt_worker_t *worker, qt_task_t *self)
{
    uint32_t requests = QT_PEEK(worker->attention) & REQUESTS;
    if (requests != QT_ATTEND_PREEMPT)
        return requests;
    qt_preempt_dismiss_(worker);
    bool due = is_outranked(qt_level_of(self));
    if (due)
        ask(worker, QT_ATTEND_PREEMPT);
    return due;
}

int qt_preempt_configure(int by_priority, int64_t time_slice)
{
    if (time_slice < 0)
        return EINVAL;
    atomic_store(&qt_preempts_by_priority_, by_priority);
    atomic_store(&qt_time_slice_, time_slice);
    qt_preempt_review_();
    if (atomic_load(&qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
    return 0;
}

/* The monitor sees a slice begin up to half of one late. */
qt_time_t qt_preempt_time_slices_(void)
{
    qt_time_t slice = atomic_load(&qt_time_slice_);
    if (!slice || !atomic_load(&qt_pool_.awake))
        return QT_FOREVER;
    qt_time_t now = qt_time_now();
    bool rivals = qt_pool_has_work_();
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        qt_worker_t *worker = qt_workers_[i];
        uint32_t turns = QT_PEEK(worker->turns);
        if (turns != worker->slice_turns) {
            worker->slice_turns = turns;
            worker->slice_start = now;
        } else if (rivals && movable(worker) && now - worker->slice_start >= slice) {
            ask(worker, REQUESTS);
        }
    }
    return qt_time_after(slice / 2 > SHORTEST_PERIOD ? slice / 2 : SHORTEST_PERIOD);
}
