/* Message boxes. A message is a new thread that only one worker may run: it goes by that worker's
 * mail, which comes before its queue and cannot be stolen. The caller joins it like any other, so
 * its own worker is free to read mail, and calls in a circle all finish. */
#define _GNU_SOURCE
#include "services/services.h"

static void *message_main(void *argument)
{
    qt_record_t *self = qt_running_record(qt_local_());
    qt_waitq_lock(&self->joiners);
    qt_thread_function_t *function = self->call;
    self->call = NULL;
    qt_waitq_unlock(&self->joiners);
    return function ? function(argument) : NULL;
}

/* False if the call has begun. */
static bool withdraw(qt_thread_t handle)
{
    qt_record_t *thread = qt_thread_lock_(handle);
    if (!thread)
        return false;
    bool waiting = thread->call;
    thread->call = NULL;
    qt_waitq_unlock(&thread->joiners);
    return waiting && qt_thread_detach(handle) == 0;
}

static int find_worker(int index, qt_worker_t **worker)
{
    qt_world_lock_();
    bool exists = index >= 0 && (unsigned)index < QT_PEEK(qt_pool_.slots);
    bool known = (index >= 0 && (unsigned)index < qt_pool_.concurrency) ||
                 (exists && qt_workers_[index]->alive);
    qt_world_unlock_();
    int error = !known ? ESRCH : exists ? 0 : qt_pool_rouse_((unsigned)index);
    *worker = error ? NULL : qt_workers_[index];
    return error;
}

int qt_worker_call_(qt_task_t *self, int worker, qt_thread_function_t *function, void *argument,
                    void **result, qt_time_t deadline)
{
    qt_worker_t *home;
    if (!function)
        return EINVAL;
    if (QT_PEEK(qt_self_()->manner) & (QT_HANDLING | QT_PINNED) || qt_local_()->stops)
        return EDEADLK;
    int outcome = qt_settings_error() ? EINVAL : qt_monitor_start_();
    qt_thread_options_t options = {.name = "message", .priority = QT_PEEK(self->priority)};
    qt_record_t *thread;
    if (outcome || (outcome = find_worker(worker, &home)) ||
        (outcome = qt_thread_make_(&thread, message_main, argument, &options)))
        return outcome;
    qt_thread_t handle = thread->task.id;
    thread->home = home;
    thread->call = function;
    atomic_fetch_or(&thread->task.requests, QT_HOMED);

    int refusal = qt_pool_mail_(thread);
    outcome = qt_thread_join_(self, handle, result, 0, refusal ? QT_NOWAIT : deadline);
    if (outcome != ETIMEDOUT && outcome != ECANCELED && outcome != EINTR)
        return outcome;
    if (withdraw(handle))
        return refusal ? refusal : outcome;
    if (outcome != ETIMEDOUT)
        qt_thread_cancel(handle);
    if (outcome == ECANCELED) /* this call has taken effect, so the next wait tells of it */
        qt_cancel_(self);
    return qt_thread_join_(self, handle, result, QT_SHIELDED, QT_FOREVER);
}

int qt_worker_call(int worker, qt_thread_function_t *function, void *argument, void **result,
                   qt_time_t deadline)
{
    return qt_worker_call_(qt_self_(), worker, function, argument, result, deadline);
}

int qt_worker_self(void)
{
    qt_worker_t *worker = qt_local_()->worker;
    return worker ? (int)worker->index : -1;
}
