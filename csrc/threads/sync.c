/* Locks, conditions, semaphores and events. A release hands the object straight to the waiter that
 * it claims, so a wake-up is never spurious and a late arrival cannot overtake. */
#include "threads/sync.h"

typedef struct __attribute__((may_alias)) {
    qt_waitq_t queue;
    uint64_t value; /* a semaphore's count; for the others, see wait_for_pulse */
} counter_t;

typedef struct __attribute__((may_alias)) {
    qt_waitq_t queue;
    uint64_t writer; /* a task's id, or 0 */
    uint64_t readers;
} rwlock_t;

_Static_assert(sizeof(qt_mutex_state_t) <= sizeof(qt_mutex_t), "qt_mutex_t is too small");
_Static_assert(sizeof(counter_t) <= sizeof(qt_cond_t), "qt_cond_t is too small");
_Static_assert(sizeof(counter_t) <= sizeof(qt_sema_t), "qt_sema_t is too small");
_Static_assert(sizeof(counter_t) <= sizeof(qt_event_t), "qt_event_t is too small");
_Static_assert(sizeof(rwlock_t) <= sizeof(qt_rwlock_t), "qt_rwlock_t is too small");

static inline void *locked(void *object)
{
    qt_waitq_lock(object);
    return object;
}

static inline int unlocked(void *object, int result)
{
    qt_waitq_unlock(object);
    return result;
}

static inline int wait_on(qt_task_t *self, qt_waitq_t *queue, const char *verb, qt_time_t deadline)
{
    return qt_wait_in(self, queue, &queue->waiters, 0, verb, deadline);
}

/* A condition's notice or an event's setting leaves no lasting mark, and a waiter that is away in a
 * signal handler must not miss it. So `value` goes up by PULSE whenever one finds too few waiters.
 * An event's has IS_SET too. */
enum { IS_SET = 1, PULSE = 2 };

static int wait_for_pulse(qt_task_t *self, counter_t *state, const char *verb, qt_time_t deadline)
{
    int outcome;
    uint64_t before = state->value;
    while (qt_restarts(self, outcome = wait_on(self, &state->queue, verb, deadline)))
        if (((counter_t *)locked(state))->value != before)
            return unlocked(state, 0);
    return outcome;
}

/* Unlocks the object, and wakes up to `count` of its waiters. */
static void pulse(counter_t *state, uint64_t count)
{
    qt_claims_t claims = {0};
    if (qt_claim_many(&state->queue.waiters, count, &claims) < count)
        state->value += PULSE;
    qt_waitq_unlock(&state->queue);
    qt_claims_wake(&claims, 0);
}

static bool is_held_by(uint64_t holder, uint64_t owner)
{
    return holder && (holder == owner || owner == QT_ANY_OWNER);
}

/* Mutexes. */

static inline int acquire(qt_task_t *self, qt_mutex_t *mutex, bool checked, unsigned flags,
                          qt_time_t deadline)
{
    int outcome;
    do {
        qt_mutex_state_t *state = locked(mutex);
        if (QT_LIKELY(!state->owner)) {
            state->owner = self->id;
            return unlocked(state, 0);
        }
        if (checked && state->owner == self->id)
            return unlocked(state, EDEADLK);
        outcome =
            qt_wait_in(self, &state->queue, &state->queue.waiters, flags, "acquire lock", deadline);
    } while (qt_restarts(self, outcome));
    return outcome;
}

int qt_mutex_acquire_(qt_task_t *self, qt_mutex_t *mutex, unsigned flags, qt_time_t deadline)
{
    return acquire(self, mutex, false, flags, deadline);
}

int qt_mutex_lock(qt_mutex_t *mutex)
{
    return acquire(qt_self_(), mutex, true, QT_SHIELDED, QT_FOREVER);
}

int qt_mutex_lock_until(qt_mutex_t *mutex, qt_time_t deadline)
{
    return acquire(qt_self_(), mutex, true, 0, deadline);
}

int qt_mutex_release_(qt_mutex_t *mutex, uint64_t owner)
{
    qt_mutex_state_t *state = locked(mutex);
    if (!is_held_by(state->owner, owner))
        return unlocked(state, EPERM);
    qt_waiter_t *heir = qt_claim_first(&state->queue.waiters);
    state->owner = heir ? heir->task->id : 0;
    qt_waitq_unlock(&state->queue);
    if (heir)
        qt_wake_(heir->task, 0);
    return 0;
}

int qt_mutex_unlock(qt_mutex_t *mutex)
{
    return qt_mutex_release_(mutex, qt_self_()->id);
}

uint64_t qt_mutex_owner_(qt_mutex_t *mutex)
{
    qt_mutex_state_t *state = locked(mutex);
    uint64_t owner = state->owner;
    qt_waitq_unlock(&state->queue);
    return owner;
}

/* Conditions. */

int qt_cond_release_and_wait_(qt_task_t *self, qt_cond_t *cond, qt_mutex_t *mutex, uint64_t owner,
                              qt_time_t deadline)
{
    /* Locked first, so that the mutex's next holder cannot signal before we are in the queue. */
    counter_t *state = locked(cond);
    if (qt_mutex_release_(mutex, owner))
        return unlocked(state, EPERM);
    return wait_for_pulse(self, state, "be notified by condition", deadline);
}

int qt_cond_wait(qt_cond_t *cond, qt_mutex_t *mutex, qt_time_t deadline)
{
    qt_task_t *self = qt_self_();
    int outcome = qt_cond_release_and_wait_(self, cond, mutex, self->id, deadline);
    if (outcome != EPERM)
        qt_mutex_acquire_(self, mutex, QT_SHIELDED, QT_FOREVER);
    return outcome;
}

void qt_cond_notify_(qt_cond_t *cond, uint64_t count)
{
    pulse(locked(cond), count);
}

void qt_cond_signal(qt_cond_t *cond)
{
    qt_cond_notify_(cond, 1);
}

void qt_cond_broadcast(qt_cond_t *cond)
{
    qt_cond_notify_(cond, UINT64_MAX);
}

/* Semaphores. */

int qt_sema_wait_(qt_task_t *self, qt_sema_t *sema, qt_time_t deadline)
{
    int outcome;
    do {
        counter_t *state = locked(sema);
        if (state->value) {
            state->value--;
            return unlocked(state, 0);
        }
        outcome = wait_on(self, &state->queue, "acquire semaphore", deadline);
    } while (qt_restarts(self, outcome));
    return outcome;
}

int qt_sema_wait(qt_sema_t *sema, qt_time_t deadline)
{
    return qt_sema_wait_(qt_self_(), sema, deadline);
}

int qt_sema_post(qt_sema_t *sema, uint64_t count)
{
    qt_claims_t claims = {0};
    counter_t *state = locked(sema);
    if (count > INT64_MAX - state->value)
        return unlocked(state, EOVERFLOW);
    state->value += count - qt_claim_many(&state->queue.waiters, count, &claims);
    qt_waitq_unlock(&state->queue);
    qt_claims_wake(&claims, 0);
    return 0;
}

uint64_t qt_sema_value(qt_sema_t *sema)
{
    counter_t *state = locked(sema);
    uint64_t value = state->value;
    qt_waitq_unlock(&state->queue);
    return value;
}

/* Events. */

int qt_event_wait_(qt_task_t *self, qt_event_t *event, qt_time_t deadline)
{
    counter_t *state = locked(event);
    return state->value & IS_SET ? unlocked(state, 0)
                                 : wait_for_pulse(self, state, "see event", deadline);
}

int qt_event_wait(qt_event_t *event, qt_time_t deadline)
{
    return qt_event_wait_(qt_self_(), event, deadline);
}

void qt_event_set(qt_event_t *event)
{
    counter_t *state = locked(event);
    state->value |= IS_SET;
    pulse(state, UINT64_MAX);
}

void qt_event_clear(qt_event_t *event)
{
    counter_t *state = locked(event);
    state->value &= ~(uint64_t)IS_SET;
    qt_waitq_unlock(&state->queue);
}

int qt_event_is_set(qt_event_t *event)
{
    counter_t *state = locked(event);
    return unlocked(state, state->value & IS_SET);
}

/* Readers-writer locks. */

/* Lets in the front of the queue, as far as it can go, and unlocks. */
static int admit(rwlock_t *state)
{
    qt_claims_t claims = {0};
    while (!state->writer && !qt_list_empty(&state->queue.waiters)) {
        qt_waiter_t *waiter = qt_waiter_of(state->queue.waiters.next);
        if (waiter->want && state->readers)
            break;
        qt_delist(waiter);
        if (!qt_claim(waiter->task))
            continue;
        if (waiter->want)
            state->writer = waiter->task->id;
        else
            state->readers++;
        qt_claims_add(&claims, waiter->task);
    }
    qt_waitq_unlock(&state->queue);
    qt_claims_wake(&claims, 0);
    return 0;
}

static int try_or_wait(qt_task_t *self, qt_rwlock_t *lock, bool write, qt_time_t deadline)
{
    rwlock_t *state = locked(lock);
    qt_link_t *waiters = &state->queue.waiters;
    if (state->writer == self->id)
        return unlocked(state, EDEADLK);
    bool first =
        qt_list_empty(waiters) || qt_waiter_of(waiters->next)->priority < QT_PEEK(self->priority);
    if (first && !state->writer && !(write && state->readers)) {
        if (write)
            state->writer = self->id;
        else
            state->readers++;
        return unlocked(state, 0);
    }
    if (deadline <= QT_NOWAIT)
        return unlocked(state, ETIMEDOUT);
    self->waiter.want = write;
    int outcome =
        wait_on(self, &state->queue, write ? "write under lock" : "read under lock", deadline);
    if (outcome) /* readers may have been waiting only for us */
        admit(locked(lock));
    return outcome;
}

int qt_rwlock_acquire_(qt_task_t *self, qt_rwlock_t *lock, bool write, qt_time_t deadline)
{
    int outcome;
    while (qt_restarts(self, outcome = try_or_wait(self, lock, write, deadline)))
        continue;
    return outcome;
}

int qt_rwlock_read(qt_rwlock_t *lock, qt_time_t deadline)
{
    return qt_rwlock_acquire_(qt_self_(), lock, false, deadline);
}

int qt_rwlock_write(qt_rwlock_t *lock, qt_time_t deadline)
{
    return qt_rwlock_acquire_(qt_self_(), lock, true, deadline);
}

int qt_rwlock_release_read_(qt_rwlock_t *lock)
{
    rwlock_t *state = locked(lock);
    if (!state->readers)
        return unlocked(state, EPERM);
    state->readers--;
    return admit(state);
}

int qt_rwlock_release_write_(qt_rwlock_t *lock, uint64_t owner)
{
    rwlock_t *state = locked(lock);
    if (!is_held_by(state->writer, owner))
        return unlocked(state, EPERM);
    state->writer = 0;
    return admit(state);
}

int qt_rwlock_unlock(qt_rwlock_t *lock)
{
    return qt_rwlock_release_read_(lock) ? qt_rwlock_release_write_(lock, qt_self_()->id) : 0;
}
