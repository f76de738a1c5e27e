/* Preemption. A worker is asked through its `attention`, and its thread yields at a safepoint.
 *
 * The aim is that the highest runnable threads are the ones running. Only the worker of the lowest
 * is ever asked. When it has switched it looks whether another should be, and so on. The monitor
 * times slices, and makes up for any request that a race has lost. */
#define _GNU_SOURCE
#include "services/services.h"

#define REQUESTS (QT_ATTEND_PREEMPT | QT_ATTEND_SLICE)
#define NO_PRIORITY (QT_PRIORITY_MIN - 1)
#define SHORTEST_PERIOD (50 * QT_MICROSECOND)

_Atomic bool qt_preempts_by_priority_ = true;
_Atomic int64_t qt_time_slice_;

static _Atomic bool configured;
static _Atomic bool
    mixed; /* a priority other than 0 has been seen, so queues are worth comparing */

static bool priorities_matter(int priority)
{
    if (priority != 0 && priority != NO_PRIORITY && !QT_PEEK(mixed))
        QT_POKE(mixed, true);
    return QT_PEEK(mixed) && QT_PEEK(qt_preempts_by_priority_);
}

/* Requests. */

static void ask(qt_worker_t *worker, uint32_t requests)
{
    qt_count_pending(1); /* first, so that the count is never too low */
    if (atomic_fetch_or(&worker->attention, requests) & QT_ATTEND_PREEMPT)
        qt_count_pending(-1);
}

uint32_t qt_preempt_dismiss_(qt_worker_t *worker)
{
    if (!(QT_PEEK(worker->attention) & QT_ATTEND_PREEMPT))
        return 0;
    uint32_t requests = atomic_fetch_and(&worker->attention, ~(uint32_t)REQUESTS) & REQUESTS;
    if (requests)
        qt_count_pending(-1);
    return requests;
}

/* Looking at the pool. */

static int top_of(qt_worker_t *worker)
{
    if (!QT_PEEK(worker->queue.length))
        return NO_PRIORITY;
    qt_spin_lock(&worker->lock);
    int top = worker->queue.occupied ? (int)qt_runq_top(&worker->queue) : -1;
    qt_spin_unlock(&worker->lock);
    return QT_PRIORITY_MIN + top;
}

/* The worker whose queue has the highest thread, if that is above *priority, which it raises. */
static qt_worker_t *highest_queue(int *priority)
{
    qt_worker_t *found = NULL;
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        int top = top_of(qt_workers_[i]);
        if (top > *priority) {
            *priority = top;
            found = qt_workers_[i];
        }
    }
    return found;
}

/* The worker that runs the lowest thread. Null if an idle one would do instead. */
static qt_worker_t *lowest_worker(int *priority)
{
    qt_worker_t *found = NULL;
    *priority = QT_PRIORITY_MAX + 1;
    if (atomic_load(&qt_pool_.searching) ||
        atomic_load(&qt_pool_.awake) < atomic_load(&qt_pool_.limit))
        return NULL;
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        qt_record_t *thread = atomic_load(&qt_workers_[i]->running);
        int running = thread ? QT_PEEK(thread->task.priority) : *priority;
        if (running < *priority) {
            *priority = running;
            found = qt_workers_[i];
        }
    }
    return found;
}

/* `waiting` is the priority of a thread that is on its way to a queue. */
static void displace_lowest(int waiting)
{
    int running;
    qt_worker_t *victim = lowest_worker(&running);
    if (!victim)
        return;
    highest_queue(&waiting);
    if (waiting > running)
        ask(victim, QT_ATTEND_PREEMPT);
}

/* Hooks. */

qt_task_t *qt_preempt_pick_(qt_worker_t *worker, qt_task_t *yielder)
{
    if (QT_PEEK(mixed) && QT_PEEK(qt_preempts_by_priority_)) {
        int priority = top_of(worker);
        qt_worker_t *other = highest_queue(&priority);
        qt_task_t *task = other ? qt_worker_take(other, yielder) : NULL;
        if (task)
            return task;
    }
    return qt_worker_take(worker, yielder);
}

void qt_preempt_picked_(qt_worker_t *worker, qt_task_t *task, qt_task_t *yielder)
{
    /* If the task turns out to be stopped, say, the worker picks again and puts this right. */
    qt_task_t *running = task ? task : yielder;
    QT_POKE(worker->running, running ? qt_record_of(running) : NULL);
    if (task && priorities_matter(QT_PEEK(task->priority)))
        displace_lowest(yielder ? QT_PEEK(yielder->priority) : NO_PRIORITY);
}

void qt_preempt_ready_(qt_worker_t *worker, qt_task_t *task)
{
    int priority = QT_PEEK(task->priority), running;
    if (!priorities_matter(priority)) {
        qt_pool_queue_(worker, task);
        return;
    }
    /* Any worker's queue is seen by all of them, but what is in the pool's inbox has no rank. */
    qt_worker_t *victim = lowest_worker(&running);
    qt_pool_queue_(victim && priority > running ? victim : worker, task);
    if (victim && priority > running)
        ask(victim, QT_ATTEND_PREEMPT);
    else if (!victim) /* the idle worker may have found other work meanwhile */
        displace_lowest(priority);
}

void qt_preempt_review_(void)
{
    int running, waiting = NO_PRIORITY;
    if (!QT_PEEK(qt_preempts_by_priority_) || !lowest_worker(&running))
        return;
    priorities_matter(running);
    highest_queue(&waiting);
    priorities_matter(waiting);
    if (!qt_inbox_empty(&qt_pool_.inbox)) {
        qt_node_t *node = qt_inbox_take_oldest_first(&qt_pool_.inbox);
        for (qt_node_t *next; node; node = next) {
            next = node->next;
            qt_preempt_ready_(NULL, qt_task_of(node));
        }
    }
    displace_lowest(NO_PRIORITY);
}

static bool is_configured(void)
{
    return QT_LIKELY(QT_PEEK(configured)) || atomic_exchange(&configured, true);
}

static void apply_settings(void)
{
    qt_services_start_();
    qt_services_set_(QT_USES_PREEMPTION,
                     atomic_load(&qt_preempts_by_priority_) || atomic_load(&qt_time_slice_));
    qt_preempt_review_();
    if (atomic_load(&qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
}

void qt_preempt_start_(void)
{
    if (!is_configured()) {
        apply_settings();
        qt_count_pending(-1);
    }
}

bool qt_preempt_is_due_(qt_worker_t *worker, qt_task_t *self)
{
    uint32_t requests = qt_preempt_dismiss_(worker);
    if (!requests)
        return false;
    int priority = QT_PEEK(self->priority);
    return requests & QT_ATTEND_SLICE || highest_queue(&priority) ||
           !qt_inbox_empty(&qt_pool_.inbox);
}

int qt_preempt_configure(int by_priority, int64_t time_slice)
{
    if (time_slice < 0)
        return EINVAL;
    atomic_store(&qt_preempts_by_priority_, by_priority);
    atomic_store(&qt_time_slice_, time_slice);
    if (!is_configured())
        qt_count_pending(-1);
    apply_settings();
    for (unsigned i = 0; !by_priority && i < atomic_load(&qt_pool_.slots); i++)
        qt_preempt_dismiss_(qt_workers_[i]);
    return 0;
}

/* The monitor sees a slice begin up to half of one late. */
qt_time_t qt_preempt_monitor_(void)
{
    static qt_time_t review_at;
    qt_time_t now = qt_time_now(), slice = atomic_load(&qt_time_slice_);
    bool rivals = slice && qt_pool_has_work_();
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        qt_worker_t *worker = qt_workers_[i];
        uint32_t turns = QT_PEEK(worker->turns);
        if (!atomic_load(&worker->running)) {
            qt_preempt_dismiss_(worker);
        } else if (turns != worker->slice_turns) {
            worker->slice_turns = turns;
            worker->slice_start = now;
        } else if (rivals && now - worker->slice_start >= slice) {
            ask(worker, REQUESTS);
        }
    }
    if (now >= review_at) {
        review_at = now + 5 * QT_MILLISECOND;
        qt_preempt_review_();
    }
    if (!slice || !atomic_load(&qt_pool_.awake))
        return QT_FOREVER;
    return qt_time_after(slice / 2 > SHORTEST_PERIOD ? slice / 2 : SHORTEST_PERIOD);
}

void qt_preempt_after_fork_(void)
{
    for (unsigned i = 0; i < QT_PEEK(qt_pool_.slots); i++)
        atomic_fetch_and(&qt_workers_[i]->attention, ~(uint32_t)REQUESTS);
    qt_count_pending(!QT_PEEK(configured));
}
