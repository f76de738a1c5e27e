/* The helping lock. Its first waiter lends the holder its priority, and makes it QT_AWAITED. Such a
 * thread is queued where every worker looks first (see threads/queues.c). So the waiter's worker
 * runs the critical section and, if the holder is displaced again, the next worker to switch does.
 */
#define _GNU_SOURCE
#include "services/helping.h"

#include "services/services.h"

typedef qt_helping_state_t state_t;

_Static_assert(sizeof(state_t) <= sizeof(qt_helping_mutex_t), "qt_helping_mutex_t is too small");

static qt_spin_t lock; /* guards who waits for whom */

/* Loans. All of this needs the lock, and the queue's. */

static qt_waiter_t *first_waiter(state_t *state)
{
    return qt_list_empty(&state->queue.waiters) ? NULL : qt_waiter_of(state->queue.waiters.next);
}

/* Makes the owner's loan that of `lender`, or none. Returns the owner if its priority has changed.
 */
static qt_record_t *lend(state_t *state, qt_waiter_t *lender)
{
    qt_waiter_t *earlier = state->lent_in == qt_epoch_ ? state->loan : NULL;
    qt_record_t *owner = qt_thread_lock_(state->owner);
    state->loan = NULL;
    if (!owner)
        return NULL;
    qt_task_t *task = &owner->task;
    int priority = QT_PEEK(task->priority);
    bool awaited = qt_has(task, QT_AWAITED);
    if (!owner->ended) {
        if (earlier)
            qt_delist(earlier);
        if (lender)
            qt_enlist_at(&owner->loans, state->loan = lender->value, lender->priority);
        state->lent_in = qt_epoch_;
        qt_thread_rerank_(owner);
    }
    bool changed = QT_PEEK(task->priority) != priority;
    if (changed || qt_has(task, QT_AWAITED) != awaited)
        qt_relevel_(task);
    qt_waitq_unlock(&owner->joiners);
    return changed ? owner : NULL;
}

/* After a change of waiters. If the owner is waiting itself, the change goes on to the holder of
 * that lock. Unlocks both. */
static void settle(state_t *state)
{
    for (qt_record_t *owner; (owner = lend(state, first_waiter(state)));) {
        state_t *next = QT_PEEK(owner->lends_to);
        if (!next)
            break;
        qt_waitq_unlock(&state->queue);
        qt_waitq_lock(&(state = next)->queue);
        if (!qt_list_empty(&owner->task.waiter.link)) { /* or else its time is up */
            qt_delist(&owner->task.waiter);
            qt_enlist(&state->queue.waiters, &owner->task.waiter, &owner->task);
        }
    }
    qt_waitq_unlock(&state->queue);
    qt_spin_unlock(&lock);
}

static void set_lends_to(qt_task_t *task, state_t *state)
{
    if (qt_is_c_thread(task))
        atomic_store(&qt_record_of(task)->lends_to, state);
}

/* Locking. */

static void lock_both(state_t *state)
{
    qt_spin_lock(&lock);
    qt_waitq_lock(&state->queue);
}

static int try_lock(state_t *state, qt_task_t *self)
{
    if (state->owner)
        return state->owner == self->id ? EDEADLK : ETIMEDOUT;
    state->owner = self->id;
    return 0;
}

static int try_or_help(state_t *state, qt_task_t *self, qt_time_t deadline)
{
    qt_waiter_t loan;
    lock_both(state);
    int outcome = try_lock(state, self);
    if (outcome == ETIMEDOUT) {
        set_lends_to(self, state);
        self->waiter.value = &loan;
        qt_enlist(&state->queue.waiters, &self->waiter, self);
        qt_arm(self, 0, "acquire helping lock", state);
        settle(state);
        if (!(outcome = qt_park_(self, deadline)))
            return 0;
        lock_both(state);
        set_lends_to(self, NULL);
        qt_delist(&self->waiter);
    }
    settle(state);
    return outcome;
}

int qt_helping_mutex_lock(qt_helping_mutex_t *mutex, qt_time_t deadline)
{
    state_t *state = (state_t *)mutex;
    qt_task_t *self = qt_self_();
    qt_waitq_lock(&state->queue);
    int outcome = try_lock(state, self);
    qt_waitq_unlock(&state->queue);
    if (outcome == ETIMEDOUT && deadline > QT_NOWAIT)
        while (qt_restarts(self, outcome = try_or_help(state, self, deadline)))
            continue;
    return outcome;
}

static void hand_over(state_t *state, qt_task_t *self)
{
    lock_both(state);
    lend(state, NULL);
    qt_waiter_t *waiter = qt_claim_first(&state->queue.waiters);
    qt_task_t *heir = waiter ? waiter->task : NULL;
    state->owner = heir ? heir->id : 0;
    if (heir)
        set_lends_to(heir, NULL);
    settle(state);
    if (!heir)
        return;

    /* The worker goes back to the waiter that lent it. */
    bool gives_way = heir->kind == QT_TASK_POOLED && self->block == qt_worker_block_ &&
                     QT_PEEK(heir->priority) >= QT_PEEK(self->priority);
    qt_wake_(heir, 0);
    if (gives_way) { /* if it has ended meanwhile, this only hurries its record's next user */
        qt_pool_requeue_(qt_local_()->worker, heir, true);
        qt_thread_yield();
    }
}

int qt_helping_mutex_unlock(qt_helping_mutex_t *mutex)
{
    state_t *state = (state_t *)mutex;
    qt_task_t *self = qt_self_();
    qt_waitq_lock(&state->queue);
    bool held = state->owner == self->id, awaited = first_waiter(state);
    if (held && !awaited)
        state->owner = 0;
    qt_waitq_unlock(&state->queue);
    if (held && awaited)
        hand_over(state, self);
    return held ? 0 : EPERM;
}
