/* The scheduler's hooks and the safepoint, each led to the services that it concerns. */
#define _GNU_SOURCE
#include "services/services.h"

#include <stdlib.h>

unsigned qt_safepoint_pending_ = 1; /* the first safepoint turns preemption on */

static void after_fork(void)
{
    qt_safepoint_pending_ = 0;
    qt_signals_after_fork_();
    qt_preempt_after_fork_();
    qt_engines_after_fork_();
    qt_freeze_after_fork_();
    qt_helping_after_fork_();
}

static void watch_forks(void)
{
    qt_watch_forks_(); /* so that the scheduler's handler runs first */
    pthread_atfork(NULL, NULL, after_fork);
}

void qt_services_start_(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
}

void qt_alert_workers_(void)
{
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++)
        if (!(atomic_load(&qt_workers_[i]->attention) & QT_ATTEND_SERVICES))
            atomic_fetch_or(&qt_workers_[i]->attention, QT_ATTEND_SERVICES);
}

void qt_services_set_(uint32_t service, bool used)
{
    if (!used)
        atomic_fetch_and(&qt_services_, ~service);
    else if (service & ~atomic_fetch_or(&qt_services_, service) & QT_SEES_PICKS)
        qt_alert_workers_();
}

void qt_run_next_(qt_task_t *task)
{
    if (task->kind == QT_TASK_HOSTED) {
        if (pthread_equal(task->host->owner, pthread_self()))
            qt_runq_push_front(&task->host->queue, task);
        else
            qt_host_ready_(task->host, task);
        return;
    }
    qt_local_t *local = qt_local_();
    qt_worker_t *worker = local->worker;
    if (!worker || local->pinned) {
        qt_pool_ready_(worker, task);
        return;
    }
    qt_spin_lock(&worker->lock);
    qt_runq_push_front(&worker->queue, task);
    qt_spin_unlock(&worker->lock);
    qt_pool_notify();
}

void *qt_zeroed_(size_t size)
{
    int saved = errno;
    void *memory = calloc(1, size);
    errno = saved;
    return memory;
}

/* Hooks. */

/* The bit is cleared before its reasons are looked at, and whoever makes one sets it afterwards. */
static void settle_attention(qt_worker_t *worker)
{
    if (qt_uses(QT_SEES_PICKS))
        return;
    atomic_fetch_and(&worker->attention, ~(uint32_t)QT_ATTEND_SERVICES);
    if (atomic_load(&qt_services_) & QT_SEES_PICKS || !qt_mailbox_empty(&worker->mail))
        atomic_fetch_or(&worker->attention, QT_ATTEND_SERVICES);
}

static qt_task_t *on_pick(qt_worker_t *worker, qt_task_t *yielder)
{
    settle_attention(worker);
    qt_obey_world();
    qt_preempt_dismiss_(worker);
    qt_task_t *task = qt_messages_pick_(worker);
    if (!task && qt_uses(QT_USES_HELPING))
        task = qt_helping_pick_(worker, yielder);
    if (!qt_uses(QT_USES_PREEMPTION))
        return task ? task : qt_worker_take(worker, yielder);
    if (!task)
        task = qt_preempt_pick_(worker, yielder);
    qt_preempt_picked_(worker, task, yielder);
    return task;
}

static void on_ready(qt_worker_t *worker, qt_task_t *task)
{
    if (qt_has(task, QT_IN_ENGINE) && qt_engine_arrive_(task))
        return;
    if (qt_uses(QT_USES_PREEMPTION))
        qt_preempt_ready_(worker, task);
    else
        qt_pool_queue_(worker, task);
}

static bool on_gate(qt_task_t *task)
{
    return qt_has(task, QT_IN_ENGINE) ? qt_engine_gate_(task) : qt_messages_gate_(task);
}

static void on_park(qt_task_t *self)
{
    if (qt_has(self, QT_SIGNALLED))
        qt_signals_deliver_(qt_record_of(self));
    if (qt_has(self, QT_IN_ENGINE))
        qt_engine_park_(self);
}

static bool on_yield(qt_task_t *self)
{
    if (qt_has(self, QT_SIGNALLED))
        qt_signals_deliver_(qt_record_of(self));
    if (!qt_has(self, QT_IN_ENGINE))
        return false;
    qt_engine_yield_(self);
    return true;
}

static void on_end(qt_task_t *task)
{
    if (task->kind != QT_TASK_HOSTED) {
        if (qt_pin_state_()->handling)
            qt_fatal_("qt_thread_exit was called in a signal handler");
        qt_freeze_unwind_(0, 0);
        qt_signals_end_(qt_record_of(task));
        qt_end_specific_(task); /* what it has set in a region or a last handler */
    }
    if (qt_has(task, QT_IN_ENGINE))
        qt_engine_leave_(task);
    else if (qt_has(task, QT_HOMED))
        qt_messages_end_(task);
}

static int on_spawn(qt_task_t *child)
{
    qt_record_t *parent = qt_identity_();
    return parent ? qt_engine_inherit_(child, &parent->task) : 0;
}

static void on_set_priority(qt_thread_t thread, int priority)
{
    if (qt_uses(QT_USES_HELPING))
        qt_helping_set_priority_(thread, priority);
    if (qt_uses(QT_USES_PREEMPTION))
        qt_preempt_review_();
}

static qt_time_t on_monitor(void)
{
    if (qt_uses(QT_USES_SIGNALS))
        qt_signals_monitor_();
    return qt_uses(QT_USES_PREEMPTION) ? qt_preempt_monitor_() : QT_FOREVER;
}

qt_hooks_t qt_hooks_ = {
    .pick = on_pick,
    .ready = on_ready,
    .arrive = qt_engine_arrive_,
    .gate = on_gate,
    .park = on_park,
    .yield = on_yield,
    .end = on_end,
    .spawn = on_spawn,
    .set_priority = on_set_priority,
    .monitor = on_monitor,
};

void qt_safepoint_poll(void)
{
    qt_preempt_start_();
    qt_obey_world();
    qt_local_t *local = qt_local_();
    qt_task_t *self = local->task;
    qt_worker_t *worker = local->worker;
    if (!self || self == &local->own || local->pinned)
        return;
    if (qt_has(self, QT_SIGNALLED))
        qt_signals_deliver_(qt_record_of(self));
    if (!worker)
        return;
    bool displaced = qt_preempt_is_due_(worker, self);
    if (!qt_mailbox_empty(&worker->mail)) {
        atomic_fetch_or(&worker->attention, QT_ATTEND_SERVICES); /* its sender may not have yet */
        displaced = true;
    }
    if (qt_has(self, QT_IN_ENGINE))
        qt_engine_safepoint_(self, displaced);
    else if (displaced)
        qt_worker_yield_(self);
}
