/* Message boxes. A message is a new thread that only one worker may run: it goes by that worker's
 * mail, which comes before its queue and cannot be stolen. The caller parks like any other waiter,
 * so its own worker is free to read mail, and calls in a circle all finish. */
#define _GNU_SOURCE
#include "services/services.h"

#include <stdlib.h>

typedef enum { POSTED, WITHDRAWN, STARTED, DONE } stage_t;

typedef struct {
    qt_waitq_t queue; /* its lock guards the rest */
    stage_t stage;
    int users; /* the caller and the thread; the last one frees it */
    int error;
    qt_worker_t *home;
    qt_thread_function_t *function;
    void *value; /* the argument, and then the result */
} message_t;

static void unlock_and_drop(message_t *message)
{
    bool last = --message->users == 0;
    qt_waitq_unlock(&message->queue);
    if (last)
        free(message);
}

static int post(qt_worker_t *home, qt_task_t *task)
{
    qt_count_pending(1);
    qt_inbox_post(&home->mail.inbox, &task->node);
    atomic_fetch_or(&home->attention, QT_ATTEND_SERVICES);
    return qt_pool_rouse_(home->index);
}

/* The thread's side. */

static void *message_main(void *argument)
{
    message_t *message = argument;
    qt_waitq_lock(&message->queue);
    bool wanted = message->stage == POSTED;
    if (wanted)
        message->stage = STARTED;
    void *value = message->value;
    message->value = NULL;
    qt_waitq_unlock(&message->queue);
    if (wanted)
        message->value = message->function(value);
    return NULL;
}

void qt_messages_end_(qt_task_t *task)
{
    message_t *message = task->gate;
    qt_claims_t claims = {0};
    qt_waitq_lock(&message->queue);
    message->error = message->stage == POSTED ? ENOMEM : 0; /* there was no stack for it */
    message->stage = DONE;
    qt_claim_many(&message->queue.waiters, 1, &claims);
    unlock_and_drop(message);
    qt_claims_wake(&claims, 0);
}

qt_task_t *qt_messages_pick_(qt_worker_t *worker)
{
    qt_node_t *node = qt_mailbox_take(&worker->mail);
    if (!node)
        return NULL;
    qt_count_pending(-1);
    if (!qt_mailbox_empty(&worker->mail))
        atomic_fetch_or(&worker->attention, QT_ATTEND_SERVICES);
    return qt_task_of(node);
}

/* After a wait or a yield it goes through the ordinary queues, and any worker may find it there. */
bool qt_messages_gate_(qt_task_t *task)
{
    qt_worker_t *home = ((message_t *)task->gate)->home;
    if (home == qt_local_()->worker)
        return qt_hold_if_stopped(task);
    post(home, task);
    return true;
}

/* The caller's side. */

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

/* Returns with the message locked. */
static int await(qt_task_t *self, message_t *message, unsigned flags, qt_time_t deadline)
{
    qt_waitq_t *queue = &message->queue;
    qt_waitq_lock(queue);
    if (message->stage == DONE)
        return 0;
    int outcome = qt_wait_in(self, queue, &queue->waiters, flags, "call a worker", deadline);
    qt_waitq_lock(queue);
    return outcome;
}

int qt_worker_call_(qt_task_t *self, int worker, qt_thread_function_t *function, void *argument,
                    void **result, qt_time_t deadline)
{
    qt_worker_t *home;
    if (!function)
        return EINVAL;
    if (qt_pin_state_()->pins || qt_pin_state_()->stops)
        return EDEADLK;
    qt_services_start_();
    int outcome = qt_settings_error() ? EINVAL : qt_monitor_start_();
    if (outcome || (outcome = find_worker(worker, &home)))
        return outcome;
    message_t *message = qt_zeroed_(sizeof *message);
    qt_record_t *thread =
        message ? qt_thread_make_(message_main, message, "message", QT_PEEK(self->priority)) : NULL;
    if (!thread) {
        free(message);
        return ENOMEM;
    }
    *message = (message_t){.users = 2, .home = home, .function = function, .value = argument};
    qt_thread_t handle = thread->task.id;
    thread->task.gate = message;
    atomic_fetch_or(&thread->task.requests, QT_HOMED | QT_ENROLLED);

    int refusal = post(home, &thread->task);
    outcome = await(self, message, 0, refusal ? QT_NOWAIT : deadline);
    if (message->stage == POSTED) {
        message->stage = WITHDRAWN;
        unlock_and_drop(message);
        return refusal ? refusal : outcome;
    }
    if (outcome) {
        qt_waitq_unlock(&message->queue);
        if (outcome != ETIMEDOUT)
            qt_thread_cancel(handle);
        if (outcome == ECANCELED) /* this call has taken effect, so the next wait tells of it */
            qt_cancel_(self);
        await(self, message, QT_SHIELDED, QT_FOREVER);
    }
    if (result)
        *result = message->error ? NULL : message->value;
    outcome = message->error;
    unlock_and_drop(message);
    return outcome;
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
