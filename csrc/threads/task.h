/* Tasks, and the one way that they block.
 *
 * A task is anything that can wait: a C thread on the pool, an OS thread, or a thread of a host
 * such as Python. Every wait has the same steps:
 *
 *   waiter                                     waker
 *   qt_arm, and join queues under their locks  qt_claim, under the queue's lock
 *   qt_park_: leave the stack, then qt_leave   hand over the lock, the message...
 *   leave every queue, under its lock          qt_wake_, with or without that lock
 *
 * Many wakers may try (objects, a timer, a cancellation), and the claim picks one. Whichever of
 * qt_leave and qt_wake_ comes second makes the task runnable, so it is never in a run queue while
 * it is still on its stack:
 *
 *   0 --arm--> ARMED ----leave----> ARMED|LEFT
 *                | claim               | claim
 *              CLAIMED ---leave---> CLAIMED|LEFT
 *                | wake                | wake: the waker makes it runnable
 *                0: leave fails, and   0
 *                   the helper makes it runnable
 *
 * A signal is one more waker. Its outcome is ERESTART: the task leaves every queue, runs its
 * handlers as ordinary code, and begins the wait again. */
#ifndef QT_THREADS_TASK_H
#define QT_THREADS_TASK_H

#include "threads/base.h"

#pragma GCC visibility push(hidden)

typedef struct qt_task qt_task_t;
typedef struct qt_host qt_host_t;

/* How long a sleeping OS thread may leave a signal unnoticed. */
#define QT_SIGNAL_PERIOD (250 * QT_MILLISECOND)

/* qt_task_t.park */
enum {
    QT_ARMED = 1 << 0,
    QT_CLAIMED = 1 << 1,
    QT_LEFT = 1 << 2,

    /* With QT_ARMED. */
    QT_SHIELDED = 1 << 3, /* no cancellation ends this wait */
    QT_HANDLING = 1 << 4, /* nor any signal, since the task is in a handler */
    QT_PINNED = 1 << 5,   /* neither does, and a C thread waits on its OS thread */
};

/* qt_task_t.requests */
enum {
    QT_CANCEL = 1 << 0,    /* a wait is to give ECANCELED */
    QT_CANCELLED = 1 << 1, /* QT_CANCEL has been set at some time */
    QT_STOP = 1 << 2,      /* it is not to run */
    QT_HELD = 1 << 3,      /* with QT_STOP: it is runnable but in no queue, until qt_resume_ */
    QT_HOMED = 1 << 4,     /* it runs only on one worker */
    QT_AWAITED = 1 << 5,   /* it holds a helping lock that has waiters, so any worker runs it */
    QT_URGENT = 1 << 6,    /* it counts as of the highest priority */

    /* These call for the hooks of hooks.h. */
    QT_SIGNALLED = 1 << 7, /* it may have handlers to run */
    QT_IN_ENGINE = 1 << 8, /* it runs only when its engine says so */
    QT_ENROLLED = 1 << 9,  /* a service has something to undo when it ends */

    QT_CALLED = 1 << 10, /* a hosted task is to call its `on_signal`, where it would run handlers */
    QT_HAS_HANDLERS = QT_SIGNALLED | QT_CALLED,
    QT_DIVERTED = QT_IN_ENGINE | QT_HAS_HANDLERS,
    QT_SERVED = QT_IN_ENGINE | QT_ENROLLED,
    QT_HARMLESS = QT_CANCELLED | QT_ENROLLED, /* they stay set, but no switch need heed them */
};

typedef enum { QT_TASK_POOLED, QT_TASK_OS, QT_TASK_HOSTED } qt_task_kind_t;

/* A task's place in one queue. It is never on a hosted task's stack, which may be checksummed.
 *
 * A queue is in order of priority. The first waiter of each priority leads it, and the leaders form
 * a ring, so a newcomer finds its place in at most as many steps as there are priorities. */
typedef struct {
    qt_link_t link;
    qt_link_t *leads;  /* the queue, if it is a leader there */
    qt_link_t leaders; /* and then the ring, which has no head */
    qt_task_t *task;
    void *value;   /* a message, in either direction */
    unsigned want; /* the queue's to define: reading or writing, say */
    int priority;
} qt_waiter_t;

/* A node of a pairing heap. */
typedef struct qt_timer {
    struct qt_timer *child, *sibling;
    struct qt_timer *before; /* the parent or the elder sibling; null for the root or if unused */
    qt_time_t deadline;
    uint64_t serial; /* orders equal deadlines */
} qt_timer_t;

struct qt_task {
    qt_node_t node;                  /* in a run queue, an inbox, or a waker's list of claims */
    qt_node_t *ahead;                /* in a run queue, unless it is the first of its level */
    _Atomic(struct qt_runq *) queue; /* the run queue that it is in, or null */
    _Atomic uint32_t park;
    _Atomic uint32_t requests;
    _Atomic int priority;
    uint8_t level;          /* in `queue` */
    _Atomic uint8_t floor;  /* the lowest level that it may have; its engine's to set */
    _Atomic uint8_t manner; /* bits of `park` that each of its waits begins with */
    uint8_t kind;           /* a qt_task_kind_t */
    _Atomic bool active;    /* it has a worker, a host or an OS thread at this moment */
    qt_spin_t cancel_lock;
    int outcome; /* of the wait: 0 or an errno code, set by whoever claimed it */

    /* Returns once the armed task has been woken, having timed the wait out if need be. */
    void (*block)(qt_task_t *self, qt_time_t deadline);
    /* Optional, for QT_TASK_OS. Called during a wait if a signal may have come; true ends the wait
     * with EINTR, unless a waker is first. For QT_TASK_HOSTED, see QT_CALLED. */
    bool (*on_signal)(qt_task_t *self);
    qt_host_t *host;     /* for QT_TASK_HOSTED */
    uint64_t id;         /* what a lock records as its owner; not 0 */
    qt_waiter_t waiter;  /* for a wait on one queue */
    qt_waiter_t *chosen; /* the waiter through which a channel claimed it */

    _Atomic(const char *) verb; /* what it last waited for, for reports */
    _Atomic(const void *) object;
    qt_timer_t timer;
    struct qt_specific *specific; /* see keys.c */
    uint64_t random;              /* for select, unless a seed is in force */
    struct qt_member *member;     /* for QT_IN_ENGINE */

    /* See services/signals.c. */
    _Atomic uint64_t pending;
    struct qt_listener *listener; /* null unless it has unmasked any */
};

static inline qt_task_t *qt_task_of(qt_node_t *node)
{
    return QT_CONTAINER(node, qt_task_t, node);
}

static inline bool qt_has(qt_task_t *task, uint32_t requests)
{
    return QT_UNLIKELY(QT_PEEK(task->requests) & requests);
}

/* For the task itself, between waits. */
static inline void qt_set_manner(qt_task_t *self, unsigned bits, bool on)
{
    QT_POKE(self->manner, (uint8_t)((QT_PEEK(self->manner) & ~bits) | (on ? bits : 0)));
}

/* Whether its id is a handle, and so it is part of a record. */
static inline bool qt_is_c_thread(const qt_task_t *task)
{
    return !(task->id >> 63);
}

/* Readies a zeroed task that has no handle. */
void qt_task_init_(qt_task_t *task, qt_task_kind_t kind, void (*block)(qt_task_t *, qt_time_t));

/* The calling C thread, or else a task that stands for the calling OS thread. */
qt_task_t *qt_self_(void);

/* `flags` is 0 or QT_SHIELDED. */
static inline void qt_arm(qt_task_t *self, unsigned flags, const char *verb, const void *object)
{
    QT_POKE(self->verb, verb);
    QT_POKE(self->object, object);
    /* Ordered before the look at `requests` in qt_park_: qt_cancel_ does the two the other way. */
    atomic_store(&self->park, QT_ARMED | flags | QT_PEEK(self->manner));
}

/* Fails if the task is not armed, or its wait has one of the flags in `unless`. */
static inline bool qt_claim_unless(qt_task_t *task, unsigned unless)
{
    uint32_t park = atomic_load(&task->park);
    while ((park & (QT_ARMED | unless)) == QT_ARMED)
        if (atomic_compare_exchange_weak(&task->park, &park, (park & QT_LEFT) | QT_CLAIMED))
            return true;
    return false;
}

static inline bool qt_claim(qt_task_t *task)
{
    return qt_claim_unless(task, 0);
}

/* False if the task has been woken already. Otherwise it is its waker's from now on. */
static inline bool qt_leave(qt_task_t *task)
{
    uint32_t park = atomic_load_explicit(&task->park, memory_order_acquire);
    while (park)
        if (atomic_compare_exchange_weak(&task->park, &park, park | QT_LEFT))
            return true;
    return false;
}

/* Ends the wait of a task that the caller has claimed. The task may be gone when this returns. */
void qt_wake_(qt_task_t *task, int outcome);

/* Ends the caller's own wait without blocking. False if a waker has claimed it first. */
static inline bool qt_disarm(qt_task_t *self, int outcome)
{
    if (!qt_claim(self))
        return false;
    self->outcome = outcome;
    QT_POKE(self->park, 0);
    return true;
}

/* Blocks the armed caller, and returns the outcome. */
int qt_park_(qt_task_t *self, qt_time_t deadline);

void qt_run_handlers_(qt_task_t *self);

/* The condition of the loop around each wait, for a caller that has left every queue. */
static inline bool qt_restarts(qt_task_t *self, int outcome)
{
    if (QT_LIKELY(outcome != ERESTART))
        return false;
    qt_run_handlers_(self);
    return true;
}

/* Has a task begin its wait again, if it is in one that a signal could end. */
void qt_interrupt_(qt_task_t *task);

/* Sets QT_CALLED, and does that. */
void qt_call_(qt_task_t *task);

/* qt_task_t.block for an OS thread. `embedded` is as in qt_sleeper_t. */
void qt_block_os_thread_(qt_task_t *self, qt_time_t deadline, bool embedded);

/* Keeps an OS thread waiting for as long as it is stopped. */
void qt_obey_stop_(qt_task_t *self, bool embedded);

/* The caller keeps `task` from going away. */
void qt_cancel_(qt_task_t *task);
void qt_stop_(qt_task_t *task);
void qt_resume_(qt_task_t *task);
qt_thread_state_t qt_task_state_(qt_task_t *task);

/* Clears QT_CANCEL. */
void qt_forget_cancel_(qt_task_t *task);

/* For a task just taken from a run queue: true if it is stopped, and now qt_resume_'s to queue. */
static inline bool qt_hold_if_stopped(qt_task_t *task)
{
    uint32_t requests = QT_PEEK(task->requests);
    while (QT_UNLIKELY(requests & QT_STOP))
        if (atomic_compare_exchange_weak(&task->requests, &requests, requests | QT_HELD))
            return true;
    return false;
}

int qt_sleep_(qt_task_t *self, qt_time_t deadline);

/* Runs the destructors of the caller's thread-specific data. */
void qt_end_specific_(qt_task_t *self);

/* Copies the values that a task has, of which there are up to QT_KEYS_MAX, and returns how many. */
size_t qt_list_specific_(qt_task_t *task, void **values);

/* Wait queues. */

/* Valid when zero. Its lock also guards the object that it is part of. */
typedef struct __attribute__((may_alias)) {
    qt_spin_t lock;
    uint32_t epoch; /* when `waiters` was set up; those of an earlier one did not survive a fork */
    qt_link_t waiters;
} qt_waitq_t;

static inline void qt_waitq_lock(qt_waitq_t *queue)
{
    qt_spin_lock(&queue->lock);
    if (QT_UNLIKELY(queue->epoch != qt_epoch_)) {
        queue->epoch = qt_epoch_;
        qt_list_init(&queue->waiters);
    }
}

static inline void qt_waitq_unlock(qt_waitq_t *queue)
{
    qt_spin_unlock(&queue->lock);
}

static inline qt_waiter_t *qt_waiter_of(qt_link_t *link)
{
    return QT_CONTAINER(link, qt_waiter_t, link);
}

void qt_enlist_by_rank_(qt_link_t *waiters, qt_waiter_t *waiter);

/* Goes behind every waiter of the same priority or higher. */
static inline void qt_enlist_at(qt_link_t *waiters, qt_waiter_t *waiter, int priority)
{
    waiter->priority = priority;
    waiter->leads = NULL;
    if (qt_list_empty(waiters)) {
        waiter->leads = waiters;
        qt_list_init(&waiter->leaders);
    } else if (QT_UNLIKELY(qt_waiter_of(waiters->prev)->priority != priority)) {
        qt_enlist_by_rank_(waiters, waiter);
        return;
    }
    qt_list_push_back(waiters, &waiter->link);
}

static inline void qt_enlist(qt_link_t *waiters, qt_waiter_t *waiter, qt_task_t *task)
{
    waiter->task = task;
    qt_enlist_at(waiters, waiter, QT_PEEK(task->priority));
}

/* Doing this again does nothing. */
static inline void qt_delist(qt_waiter_t *waiter)
{
    if (waiter->leads) {
        qt_link_t *next = waiter->link.next;
        if (next != waiter->leads && qt_waiter_of(next)->priority == waiter->priority) {
            qt_waiter_of(next)->leads = waiter->leads;
            qt_list_push_front(&waiter->leaders, &qt_waiter_of(next)->leaders);
        }
        if (QT_UNLIKELY(!qt_list_empty(&waiter->leaders)))
            qt_list_remove(&waiter->leaders);
        waiter->leads = NULL;
    }
    qt_list_remove(&waiter->link);
}

/* Removes and claims the first waiter that can still be claimed. Null if there is none. */
static inline qt_waiter_t *qt_claim_first(qt_link_t *waiters)
{
    while (!qt_list_empty(waiters)) {
        qt_waiter_t *waiter = qt_waiter_of(waiters->next);
        qt_delist(waiter);
        if (qt_claim(waiter->task))
            return waiter;
    }
    return NULL;
}

/* Claimed tasks, to be woken once the lock is released: one that wakes may free the object. */
typedef struct {
    qt_node_t *first, *last;
} qt_claims_t;

static inline void qt_claims_add(qt_claims_t *claims, qt_task_t *task)
{
    task->node.next = NULL;
    *(claims->first ? &claims->last->next : &claims->first) = &task->node;
    claims->last = &task->node;
}

/* Claims up to `limit` waiters, and returns how many. */
static inline uint64_t qt_claim_many(qt_link_t *waiters, uint64_t limit, qt_claims_t *claims)
{
    uint64_t count = 0;
    for (qt_waiter_t *waiter; count < limit && (waiter = qt_claim_first(waiters)); count++)
        qt_claims_add(claims, waiter->task);
    return count;
}

static inline void qt_claims_wake(const qt_claims_t *claims, int outcome)
{
    for (qt_node_t *node = claims->first, *next; node; node = next) {
        next = node->next;
        qt_wake_(qt_task_of(node), outcome);
    }
}

/* One round of a wait in `waiters`, a list that the locked `queue` guards. Releases the lock. An
 * outcome of 0 means that a waker took the caller from the list. */
static inline int qt_wait_in(qt_task_t *self, qt_waitq_t *queue, qt_link_t *waiters, unsigned flags,
                             const char *verb, qt_time_t deadline)
{
    if (deadline <= QT_NOWAIT) {
        qt_waitq_unlock(queue);
        return ETIMEDOUT;
    }
    qt_enlist(waiters, &self->waiter, self);
    qt_arm(self, flags, verb, queue);
    qt_waitq_unlock(queue);
    int outcome = qt_park_(self, deadline);
    /* Nor may a channel be touched once it has said that it is closed. */
    if (QT_UNLIKELY(outcome && outcome != EPIPE)) {
        qt_waitq_lock(queue);
        qt_delist(&self->waiter);
        qt_waitq_unlock(queue);
    }
    return outcome;
}

#pragma GCC visibility pop

#endif
