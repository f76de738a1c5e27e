/* Waking, cancelling and stopping a task of any kind, and how an OS thread blocks. */
#define _GNU_SOURCE
#include "threads/queues.h"

#include <sys/syscall.h>
#include <unistd.h>

enum { UNCANCELLABLE = QT_SHIELDED | QT_PINNED, DEAF = QT_HANDLING | QT_PINNED };

static _Thread_local qt_local_t this_thread;

/* Opaque, or a compiler could use one OS thread's address after a move to another. */
QT_NOINLINE qt_local_t *qt_local_(void)
{
    qt_local_t *local = &this_thread;
    __asm__ __volatile__("" : "+r"(local));
    return local;
}

static pthread_key_t exit_key;

static void on_os_thread_exit(void *argument)
{
    qt_local_t *local = argument;
    qt_end_specific_(&local->own);
    qt_release_records_(local);
    local->watched = false;
    if (syscall(SYS_gettid) == getpid())
        qt_guest_lose_main_();
}

static void create_exit_key(void)
{
    if (pthread_key_create(&exit_key, on_os_thread_exit))
        qt_fatal_("the process has no pthread key left for the thread scheduler");
}

void qt_watch_exit_(qt_local_t *local)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (!local->watched) {
        pthread_once(&once, create_exit_key);
        local->watched = pthread_setspecific(exit_key, local) == 0;
    }
}

void qt_task_init_(qt_task_t *task, qt_task_kind_t kind, void (*block)(qt_task_t *, qt_time_t))
{
    static _Atomic uint64_t count;
    task->kind = (uint8_t)kind;
    task->block = block;
    /* Only a hosted task's own OS thread can resume it, and not before it has left its stack. */
    QT_POKE(task->manner, kind == QT_TASK_HOSTED ? QT_LEFT : 0);
    /* The top bit is clear in every handle. */
    task->random = task->id = atomic_fetch_add(&count, 1) | (uint64_t)1 << 63;
}

static QT_NOINLINE qt_task_t *adopt_os_thread(qt_local_t *local)
{
    qt_watch_forks_();
    if (!local->own.id)
        qt_task_init_(&local->own, QT_TASK_OS, qt_block_plain_);
    return local->task = &local->own;
}

QT_NOINLINE qt_task_t *qt_self_(void)
{
    qt_local_t *local = &this_thread;
    __asm__ __volatile__("" : "+r"(local));
    return QT_LIKELY(local->task) ? local->task : adopt_os_thread(local);
}

static void make_runnable(qt_task_t *task)
{
    if (task->kind == QT_TASK_POOLED)
        qt_pool_ready(qt_local_()->worker, task);
    else
        qt_host_ready_(task->host, task);
}

void qt_wake_(qt_task_t *task, int outcome)
{
    bool has_os_thread = task->kind == QT_TASK_OS || QT_PEEK(task->manner) & QT_PINNED;
    task->outcome = outcome;
    uint32_t park = atomic_load_explicit(&task->park, memory_order_acquire);
    if (QT_UNLIKELY(park == QT_CLAIMED) && atomic_compare_exchange_strong(&task->park, &park, 0))
        return;
    atomic_store_explicit(&task->park, 0, memory_order_release);
    if (QT_UNLIKELY(has_os_thread))
        qt_futex_wake_(&task->park);
    else
        make_runnable(task);
}

static QT_NOINLINE void block_with_care(qt_task_t *self, qt_time_t deadline)
{
    uint32_t park = QT_PEEK(self->park);
    if (qt_has(self, QT_HAS_HANDLERS) && !(park & DEAF) && qt_disarm(self, ERESTART))
        return;
    if (qt_has(self, QT_CANCEL) && !(park & UNCANCELLABLE) && qt_disarm(self, ECANCELED))
        return;
    if (qt_has(self, QT_IN_ENGINE) && !(QT_PEEK(self->manner) & QT_PINNED))
        qt_hooks_.park(self);
    self->block(self, deadline);
}

int qt_park_(qt_task_t *self, qt_time_t deadline)
{
    if (QT_LIKELY(!(atomic_load(&self->requests) & (QT_CANCEL | QT_DIVERTED))))
        self->block(self, deadline);
    else
        block_with_care(self, deadline);
    if (QT_UNLIKELY(self->outcome == ECANCELED))
        qt_forget_cancel_(self);
    return self->outcome;
}

void qt_run_handlers_(qt_task_t *self)
{
    if (qt_has(self, QT_SIGNALLED))
        qt_hooks_.deliver(self);
    if (qt_has(self, QT_CALLED)) {
        atomic_fetch_and(&self->requests, ~(uint32_t)QT_CALLED);
        self->on_signal(self);
    }
}

void qt_enlist_by_rank_(qt_link_t *waiters, qt_waiter_t *waiter)
{
    qt_waiter_t *first = qt_waiter_of(waiters->next), *lower = first;
    qt_link_t *behind = &first->link;
    while (behind != waiters && lower->priority >= waiter->priority) {
        lower = QT_CONTAINER(lower->leaders.next, qt_waiter_t, leaders);
        behind = lower == first ? waiters : &lower->link;
    }
    if (behind->prev == waiters || qt_waiter_of(behind->prev)->priority != waiter->priority) {
        waiter->leads = waiters;
        qt_list_push_back(&lower->leaders, &waiter->leaders);
    }
    qt_list_push_back(behind, &waiter->link);
}

int qt_sleep_(qt_task_t *self, qt_time_t deadline)
{
    int outcome;
    do {
        qt_arm(self, 0, "sleep", NULL);
        outcome = qt_park_(self, deadline);
    } while (qt_restarts(self, outcome));
    return outcome == ETIMEDOUT ? 0 : outcome;
}

int qt_thread_sleep_until(qt_time_t deadline)
{
    return qt_sleep_(qt_self_(), deadline);
}

/* OS threads. */

void qt_obey_stop_(qt_task_t *self, bool embedded)
{
    if (!(atomic_load(&self->requests) & QT_STOP))
        return;
    qt_sleeper_t sleeper = {.word = &self->requests, .mask = QT_STOP, .embedded = embedded};
    QT_POKE(self->active, false);
    bool was_inside = qt_step_out_();
    qt_sleeper_enter_(&sleeper);
    for (uint32_t requests; (requests = atomic_load(&self->requests)) & QT_STOP;)
        qt_futex_wait_(&self->requests, requests, QT_FOREVER);
    qt_sleeper_leave_(&sleeper);
    if (was_inside)
        qt_step_in_();
    QT_POKE(self->active, true);
}

/* A signal can come just before the wait, or go to another thread. So a task that has handlers to
 * run also looks now and then. */
static void sleep_until_woken(qt_task_t *self, qt_time_t deadline)
{
    for (uint32_t park; (park = atomic_load(&self->park)) & QT_LEFT;) {
        bool listens = self->on_signal && (park & (QT_ARMED | QT_SHIELDED)) == QT_ARMED;
        qt_time_t until = listens ? qt_time_after(QT_SIGNAL_PERIOD) : QT_FOREVER;
        if (park & QT_ARMED && deadline < until)
            until = deadline;
        int error = qt_futex_wait_(&self->park, park, until);
        if (error == ETIMEDOUT && until == deadline)
            qt_disarm(self, ETIMEDOUT);
        else if (error && listens && self->on_signal(self))
            qt_disarm(self, EINTR);
    }
}

void qt_block_os_thread_(qt_task_t *self, qt_time_t deadline, bool embedded)
{
    /* A partner on another CPU often answers sooner than the kernel could put us to sleep. */
    for (int spins = 0; spins < 100 && QT_PEEK(self->park); spins++)
        qt_relax();
    if (qt_leave(self)) {
        qt_sleeper_t sleeper = {.word = &self->park, .mask = QT_ARMED, .embedded = embedded};
        QT_POKE(self->active, false);
        bool was_inside = qt_step_out_();
        if (deadline == QT_FOREVER)
            qt_sleeper_enter_(&sleeper);
        sleep_until_woken(self, deadline);
        if (deadline == QT_FOREVER)
            qt_sleeper_leave_(&sleeper);
        if (was_inside)
            qt_step_in_();
        QT_POKE(self->active, true);
    }
    if (!(QT_PEEK(self->manner) & QT_PINNED))
        qt_obey_stop_(self, embedded);
}

void qt_block_plain_(qt_task_t *self, qt_time_t deadline)
{
    qt_block_os_thread_(self, deadline, false);
}

/* Requests. */

/* The lock keeps a slow canceller from claiming a later wait, after the request has been met. */
void qt_cancel_(qt_task_t *task)
{
    qt_spin_lock(&task->cancel_lock);
    atomic_fetch_or(&task->requests, QT_CANCEL | QT_CANCELLED);
    bool claimed = qt_claim_unless(task, UNCANCELLABLE);
    qt_spin_unlock(&task->cancel_lock);
    qt_resume_(task);
    if (claimed)
        qt_wake_(task, ECANCELED);
}

void qt_forget_cancel_(qt_task_t *task)
{
    qt_spin_lock(&task->cancel_lock);
    atomic_fetch_and(&task->requests, ~(uint32_t)QT_CANCEL);
    qt_spin_unlock(&task->cancel_lock);
}

void qt_interrupt_(qt_task_t *task)
{
    if (qt_claim_unless(task, DEAF))
        qt_wake_(task, ERESTART);
}

void qt_call_(qt_task_t *task)
{
    atomic_fetch_or(&task->requests, QT_CALLED);
    qt_interrupt_(task);
}

void qt_stop_(qt_task_t *task)
{
    atomic_fetch_or(&task->requests, QT_STOP);
}

void qt_resume_(qt_task_t *task)
{
    uint32_t before = atomic_fetch_and(&task->requests, ~(uint32_t)(QT_STOP | QT_HELD));
    if (before & QT_HELD)
        make_runnable(task);
    else if (before & QT_STOP && task->kind == QT_TASK_OS)
        qt_futex_wake_(&task->requests);
}

qt_thread_state_t qt_task_state_(qt_task_t *task)
{
    if (QT_PEEK(task->active))
        return QT_THREAD_ACTIVE;
    if (QT_PEEK(task->requests) & QT_STOP)
        return QT_THREAD_STOPPED;
    return QT_PEEK(task->park) & QT_ARMED ? QT_THREAD_SLEEPING : QT_THREAD_RUNNABLE;
}
