/* The scheduler's hooks and the safepoint, each led to the services that it concerns. */
#define _GNU_SOURCE
#include "services/services.h"

#include <stdlib.h>

static void after_fork(void)
{
    qt_engines_after_fork_();
    qt_signals_after_fork_();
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

void qt_requeue_(qt_task_t *task)
{
    if (task->kind == QT_TASK_POOLED)
        qt_pool_requeue_(qt_local_()->worker, task, false);
    else if (task->host && pthread_equal(task->host->owner, pthread_self()) &&
             qt_runq_remove(&task->host->queue, task))
        qt_runq_push(&task->host->queue, task);
}

void qt_relevel_(qt_task_t *task)
{
    if (qt_has(task, QT_IN_ENGINE))
        qt_engine_relevel_(task);
    qt_requeue_(task);
}

void *qt_zeroed_(size_t size)
{
    int saved = errno;
    void *memory = calloc(1, size);
    errno = saved;
    return memory;
}

static void on_end(qt_task_t *task)
{
    if (qt_is_c_thread(task)) {
        if (QT_PEEK(task->manner) & QT_HANDLING)
            qt_fatal_("qt_thread_exit was called in a signal handler");
        qt_freeze_unwind_(0, 0);
        qt_run_handlers_(task);
        qt_signals_end_(task);
        qt_end_specific_(task); /* what a last handler has set */
    }
    if (qt_has(task, QT_IN_ENGINE))
        qt_engine_leave_(task);
}

qt_hooks_t qt_hooks_ = {
    .gate = qt_engine_gate_,
    .park = qt_engine_park_,
    .yield = qt_engine_yield_,
    .spawn = qt_engine_inherit_,
    .deliver = qt_signals_deliver_,
    .end = on_end,
    .monitor = qt_signals_monitor_,
};

void qt_safepoint_poll(void)
{
    qt_obey_world();
    qt_record_t *thread = qt_running_record(qt_local_());
    if (!thread || QT_PEEK(thread->task.manner) & QT_PINNED)
        return;
    qt_task_t *self = &thread->task;
    if (qt_has(self, QT_SIGNALLED))
        qt_signals_deliver_(self);
    if (self->kind != QT_TASK_POOLED)
        return;
    qt_worker_t *worker = thread->worker;
    bool displaced = qt_preempt_is_due_(worker, self);
    if (!qt_mailbox_empty(&worker->mail)) {
        atomic_fetch_or(&worker->attention, QT_ATTEND_NEWS); /* its sender may not have yet */
        displaced = true;
    }
    if (qt_has(self, QT_IN_ENGINE))
        qt_engine_safepoint_(self, displaced);
    else if (displaced)
        qt_worker_yield_(self);
}
