/* The helping lock. A waiter parks, lends its priority to the holder and, if the holder is in a run
 * queue, moves it to the front of its own: so the waiter's worker runs the critical section. For as
 * long as a lock has waiters, every worker looks at each switch whether its holder has been
 * displaced again. A holder is in one queue or on one worker, so it has one helper at a time. */
#define _GNU_SOURCE
#include "services/helping.h"

#include "services/services.h"

typedef qt_helping_state_t state_t;

_Static_assert(sizeof(state_t) <= sizeof(qt_helping_mutex_t), "qt_helping_mutex_t is too small");

static qt_spin_t lock;
static qt_link_t contended = QT_LIST_INIT(contended);

#define EACH_CONTENDED(state)                                                                      \
    for (state_t *state = QT_CONTAINER(contended.next, state_t, link); &state->link != &contended; \
         state = QT_CONTAINER(state->link.next, state_t, link))

/* Priorities. All of this needs the lock. */

static bool is_contended(state_t *state)
{
    return state->contended_in == qt_epoch_;
}

static state_t *held_by(uint64_t owner)
{
    EACH_CONTENDED(state)
    if (state->owner == owner)
        return state;
    return NULL;
}

static state_t *awaited_by(uint64_t id, qt_waiter_t **found)
{
    EACH_CONTENDED(state)
    QT_LIST_FOREACH (link, &state->queue.waiters)
        if ((*found = qt_waiter_of(link))->task->id == id)
            return state;
    return NULL;
}

/* Gives a thread the highest of its own priority and its waiters'. If it is waiting itself, the
 * change goes on to the holder of that lock. */
static void reckon(uint64_t id, int own_priority)
{
    for (;;) {
        int priority = own_priority;
        EACH_CONTENDED(state)
        {
            int lent = qt_waiter_of(state->queue.waiters.next)->priority;
            if (state->owner == id && lent > priority)
                priority = lent;
        }
        qt_record_t *thread = qt_thread_lock_(id);
        if (!thread)
            return;
        QT_POKE(thread->task.priority, priority);
        bool sleeping = atomic_load(&thread->task.park);
        qt_waitq_unlock(&thread->joiners);

        qt_waiter_t *waiter;
        state_t *next = sleeping ? awaited_by(id, &waiter) : NULL;
        if (!next || waiter->priority == priority)
            return;
        qt_waitq_lock(&next->queue);
        qt_list_remove(&waiter->link);
        qt_enlist(&next->queue.waiters, waiter, waiter->task);
        qt_waitq_unlock(&next->queue);
        id = next->owner;
        own_priority = next->own_priority;
    }
}

static int own_priority_of(uint64_t id)
{
    int priority = 0;
    state_t *other = held_by(id);
    if (other)
        return other->own_priority;
    qt_thread_get_priority(id, &priority);
    return priority;
}

/* With the queue's lock too, after the owner or the waiters have changed. */
static void relist(state_t *state)
{
    if (is_contended(state))
        qt_list_remove(&state->link);
    state->contended_in = qt_list_empty(&state->queue.waiters) ? 0 : qt_epoch_;
    if (is_contended(state))
        qt_list_push_back(&contended, &state->link);
    qt_services_set_(QT_USES_HELPING, !qt_list_empty(&contended));
}

void qt_helping_set_priority_(qt_thread_t thread, int priority)
{
    qt_spin_lock(&lock);
    EACH_CONTENDED(state)
    if (state->owner == thread)
        state->own_priority = priority;
    reckon(thread, priority);
    qt_spin_unlock(&lock);
}

/* Helping. */

/* Takes the thread from the run queue that it is in, if its priority is at least `least`. */
static qt_task_t *fetch(uint64_t id, int least)
{
    qt_record_t *thread = qt_thread_lock_(id);
    if (!thread)
        return NULL;
    qt_task_t *task = &thread->task;
    bool queued = !thread->ended && task->kind == QT_TASK_POOLED && !qt_has(task, QT_HOMED) &&
                  qt_task_state_(task) == QT_THREAD_RUNNABLE && QT_PEEK(task->priority) >= least;
    bool found = false;
    for (unsigned i = 0; queued && !found && i < atomic_load(&qt_pool_.slots); i++) {
        qt_spin_lock(&qt_workers_[i]->lock);
        found = qt_runq_remove(&qt_workers_[i]->queue, task);
        qt_spin_unlock(&qt_workers_[i]->lock);
    }
    qt_waitq_unlock(&thread->joiners);
    return found ? task : NULL;
}

qt_task_t *qt_helping_pick_(qt_worker_t *worker, qt_task_t *yielder)
{
    int least = yielder ? QT_PEEK(yielder->priority) : QT_PRIORITY_MIN;
    qt_spin_lock(&worker->lock);
    if (worker->queue.occupied && QT_PRIORITY_MIN + (int)qt_runq_top(&worker->queue) > least)
        least = QT_PRIORITY_MIN + (int)qt_runq_top(&worker->queue);
    qt_spin_unlock(&worker->lock);

    qt_task_t *task = NULL;
    qt_spin_lock(&lock);
    /* Holders that yield in their critical sections would otherwise only take turns together. */
    bool may_help = !yielder || !held_by(yielder->id);
    EACH_CONTENDED(state)
    {
        if (may_help && (task = fetch(state->owner, least))) {
            state->helped = true;
            break;
        }
    }
    qt_spin_unlock(&lock);
    return task;
}

/* Locking. */

static void lock_both(state_t *state)
{
    qt_spin_lock(&lock);
    qt_waitq_lock(&state->queue);
}

static int unlock_both(state_t *state, int result)
{
    qt_waitq_unlock(&state->queue);
    qt_spin_unlock(&lock);
    return result;
}

static int try_lock(state_t *state, qt_task_t *self)
{
    if (state->owner)
        return state->owner == self->id ? EDEADLK : ETIMEDOUT;
    state->owner = self->id;
    return 0;
}

/* A waiter whose time is up may have been taken from the list already. */
static void give_up(state_t *state, qt_task_t *self)
{
    lock_both(state);
    bool listed = !qt_list_empty(&self->waiter.link);
    qt_list_remove(&self->waiter.link);
    if (listed)
        relist(state);
    uint64_t owner = state->owner;
    qt_waitq_unlock(&state->queue);
    if (listed)
        reckon(owner, state->own_priority);
    qt_spin_unlock(&lock);
}

static int wait_and_help(state_t *state, qt_task_t *self, qt_time_t deadline)
{
    qt_services_start_();
    lock_both(state);
    if (try_lock(state, self) == 0)
        return unlock_both(state, 0);
    if (!is_contended(state)) {
        state->own_priority = own_priority_of(state->owner);
        state->helped = false;
    }
    qt_enlist(&state->queue.waiters, &self->waiter, self);
    qt_arm(self, 0, "acquire helping lock", state);
    relist(state);
    qt_waitq_unlock(&state->queue);
    reckon(state->owner, state->own_priority);

    /* The thread to run is the first along the chain of holders that is not waiting too. */
    qt_waiter_t *unused;
    state_t *last = state, *next;
    for (int links = 0; links < 64 && (next = awaited_by(last->owner, &unused)); links++)
        last = next;
    qt_task_t *holder = fetch(last->owner, QT_PRIORITY_MIN);
    last->helped = last->helped || holder;
    qt_spin_unlock(&lock);
    if (holder)
        qt_run_next_(holder);

    int outcome = qt_park_(self, deadline);
    if (outcome)
        give_up(state, self);
    return outcome;
}

int qt_helping_mutex_lock(qt_helping_mutex_t *mutex, qt_time_t deadline)
{
    state_t *state = (state_t *)mutex;
    qt_task_t *self = qt_self_();
    qt_waitq_lock(&state->queue);
    int error = try_lock(state, self);
    qt_waitq_unlock(&state->queue);
    return error == ETIMEDOUT && deadline > QT_NOWAIT ? wait_and_help(state, self, deadline)
                                                      : error;
}

static void hand_over(state_t *state, qt_task_t *self)
{
    lock_both(state);
    bool lent = is_contended(state), helped = lent && state->helped;
    int own_priority = state->own_priority;
    qt_waiter_t *waiter = qt_claim_first(&state->queue.waiters);
    qt_task_t *heir = waiter ? waiter->task : NULL;
    state->own_priority = heir ? own_priority_of(heir->id) : 0;
    state->owner = heir ? heir->id : 0;
    state->helped = false;
    relist(state);
    qt_waitq_unlock(&state->queue);
    if (lent)
        reckon(self->id, own_priority);
    if (heir)
        reckon(heir->id, state->own_priority);
    qt_spin_unlock(&lock);
    if (!heir)
        return;

    /* The worker goes back to the waiter that lent it. */
    uint64_t id = heir->id;
    bool gives_way = heir->kind == QT_TASK_POOLED && self->kind == QT_TASK_POOLED &&
                     (helped || QT_PEEK(heir->priority) > QT_PEEK(self->priority));
    qt_wake_(heir, 0);
    if (gives_way && (heir = fetch(id, QT_PRIORITY_MIN))) {
        qt_run_next_(heir);
        qt_thread_yield();
    }
}

int qt_helping_mutex_unlock(qt_helping_mutex_t *mutex)
{
    state_t *state = (state_t *)mutex;
    qt_task_t *self = qt_self_();
    qt_waitq_lock(&state->queue);
    bool held = state->owner == self->id, awaited = is_contended(state);
    if (held && !awaited)
        state->owner = 0;
    qt_waitq_unlock(&state->queue);
    if (held && awaited)
        hand_over(state, self);
    return held ? 0 : EPERM;
}

void qt_helping_after_fork_(void)
{
    qt_record_t *self = qt_identity_();
    state_t *state = self && !QT_PEEK(lock) ? held_by(self->task.id) : NULL;
    if (state)
        QT_POKE(self->task.priority, state->own_priority);
    qt_list_init(&contended);
    qt_services_set_(QT_USES_HELPING, false);
}
