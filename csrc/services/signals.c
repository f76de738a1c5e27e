/* Signal masks that the kernel never hears of.
 *
 * The real handler only notes the signal and kicks the monitor, which alerts a thread that has it
 * unmasked. The signal stays pending until a thread takes it to run its handler, so one that masks
 * it or ends meanwhile loses nothing: it alerts another.
 *
 * A sleeping thread stays in whatever it waits on. Taking QT_LEFT from its park word (see task.h)
 * puts it back to just before it left its stack, where no waker will queue it. A bound thread then
 * runs its own handlers. For one of the pool, a courier thread does, under its name. */
#define _GNU_SOURCE
#include "services/services.h"

#include <signal.h>

enum { SIGNALS = 64 };

/* Stays with its record, and is valid for one of the threads that use that. */
typedef struct qt_listener {
    qt_record_t *thread;
    qt_thread_t handle;
    _Atomic qt_signal_set_t unmasked, pending;
    qt_link_t link; /* in `listeners`, from its thread's first unmasking to its end */
} listener_t;

static qt_spin_t lock; /* guards `listeners`, and their handles */
static qt_link_t listeners = QT_LIST_INIT(listeners);
static _Atomic qt_signal_set_t process_pending;
static _Atomic bool unrouted; /* the monitor has yet to look at process_pending */
static _Atomic(qt_signal_handler_t *) handlers[SIGNALS];
static _Atomic qt_signal_set_t handled; /* those that have one */

/* Alerting a thread. */

static bool borrow(qt_task_t *task)
{
    uint32_t park = atomic_load(&task->park);
    while (park & QT_ARMED && park & QT_LEFT)
        if (atomic_compare_exchange_weak(&task->park, &park, park & ~(uint32_t)QT_LEFT))
            return true;
    return false;
}

/* A thread that is not armed will see QT_SIGNALLED by itself before it next sleeps. */
static bool needs_courier(qt_task_t *task)
{
    return atomic_load(&task->requests) & QT_SIGNALLED && atomic_load(&task->park) & QT_ARMED;
}

static bool rouse_bound(qt_task_t *task)
{
    bool roused = task->kind == QT_TASK_OS && borrow(task);
    if (roused)
        qt_futex_wake_(&task->park);
    return roused;
}

static void *courier_main(void *argument)
{
    qt_record_t *thread = argument;
    for (unsigned tries = 0;; tries++) {
        /* If the record has a new thread, and that one needs a courier, two do no harm. */
        qt_waitq_lock(&thread->joiners);
        bool needed = thread->handle && !thread->ended && needs_courier(&thread->task) &&
                      !rouse_bound(&thread->task);
        bool borrowed = needed && thread->task.kind == QT_TASK_POOLED && borrow(&thread->task);
        qt_waitq_unlock(&thread->joiners);
        if (borrowed)
            break;
        if (!needed)
            return NULL;
        if (tries < 100) /* it is just leaving its stack, or is in a handler */
            qt_relax();
        else
            qt_thread_sleep_until(qt_time_after(100 * QT_MICROSECOND));
    }
    qt_signals_deliver_(thread);
    if (!qt_leave(&thread->task))
        qt_pool_ready_(qt_local_()->worker, &thread->task);
    return NULL;
}

/* With the lock held, for one of `listeners`. With no memory for a courier, the signal waits for
 * the thread to wake. */
static void alert(listener_t *listener)
{
    qt_task_t *task = &listener->thread->task;
    qt_count_pending(1); /* first, so that the count is never too low */
    if (atomic_fetch_or(&task->requests, QT_SIGNALLED) & QT_SIGNALLED) {
        qt_count_pending(-1);
        return;
    }
    if (!needs_courier(task) || rouse_bound(task))
        return;
    qt_record_t *courier =
        qt_thread_make_(courier_main, listener->thread, "signal", QT_PEEK(task->priority));
    if (courier)
        qt_pool_ready_(qt_local_()->worker, &courier->task);
}

/* A sleeper can take a signal at once; a running thread may be far from its next safepoint. */
static listener_t *choose(qt_signal_set_t signal)
{
    listener_t *chosen = NULL;
    QT_LIST_FOREACH (link, &listeners) {
        listener_t *listener = QT_CONTAINER(link, listener_t, link);
        if (!(atomic_load(&listener->unmasked) & signal))
            continue;
        qt_thread_state_t state = qt_task_state_(&listener->thread->task);
        if (state == QT_THREAD_SLEEPING)
            return listener;
        if (!chosen || state == QT_THREAD_ACTIVE)
            chosen = listener;
    }
    return chosen;
}

static void route(qt_signal_set_t among)
{
    if (!(atomic_load(&process_pending) & among))
        return;
    qt_spin_lock(&lock);
    for (qt_signal_set_t left = atomic_load(&process_pending) & among; left; left &= left - 1) {
        listener_t *listener = choose(left & -left);
        if (listener)
            alert(listener);
    }
    qt_spin_unlock(&lock);
}

/* Running handlers. */

/* The lowest signal of `pending` that is in `among`, or 0. */
static int take(_Atomic qt_signal_set_t *pending, qt_signal_set_t among)
{
    for (qt_signal_set_t found; (found = atomic_load(pending) & among);) {
        qt_signal_set_t lowest = found & -found;
        if (atomic_fetch_and(pending, ~lowest) & lowest)
            return __builtin_ctzll(lowest) + 1;
    }
    return 0;
}

static void clear_alert(qt_task_t *task)
{
    if (atomic_fetch_and(&task->requests, ~(uint32_t)QT_SIGNALLED) & QT_SIGNALLED)
        qt_count_pending(-1);
}

void qt_signals_deliver_(qt_record_t *thread)
{
    listener_t *listener = thread->listener;
    qt_pin_t *pin = qt_pin_state_();
    if (pin->handling)
        return;
    int saved = errno;
    unsigned regions = pin->regions, stops = pin->stops;
    qt_pin_(&thread->task);
    pin->handling = true;
    for (;;) {
        clear_alert(&thread->task);
        qt_signal_set_t unmasked = atomic_load(&listener->unmasked);
        int number = take(&listener->pending, unmasked);
        if (!number && !(number = take(&process_pending, unmasked)))
            break;
        qt_signal_handler_t *handler = atomic_load(&handlers[number - 1]);
        if (handler)
            handler(number);
        qt_freeze_unwind_(regions, stops);
    }
    pin->handling = false;
    qt_unpin_();
    errno = saved;
}

/* Masks. */

/* With the lock held. */
static listener_t *listener_of(qt_record_t *thread, qt_thread_t handle)
{
    listener_t *listener = thread->listener;
    if (!listener && !(listener = thread->listener = qt_zeroed_(sizeof *listener)))
        return NULL;
    if (listener->handle != handle) {
        listener->thread = thread;
        listener->handle = handle;
        atomic_store(&listener->unmasked, 0);
        atomic_store(&listener->pending, 0);
        qt_list_init(&listener->link);
    }
    return listener;
}

static listener_t *enroll(qt_record_t *self)
{
    if (qt_has(&self->task, QT_LISTENING))
        return self->listener;
    qt_services_start_();
    qt_spin_lock(&lock);
    listener_t *listener = listener_of(self, self->task.id);
    if (listener) {
        qt_list_push_back(&listeners, &listener->link);
        atomic_fetch_or(&self->task.requests, QT_LISTENING | QT_ENROLLED);
    }
    qt_spin_unlock(&lock);
    return listener;
}

/* Whoever makes a signal pending looks at the masks afterwards; this does the reverse. */
static int change_mask(qt_signal_set_t mask, qt_signal_set_t unmask, qt_signal_set_t *before)
{
    qt_record_t *self = qt_identity_();
    listener_t *listener = self ? enroll(self) : NULL;
    if (!listener)
        return self ? ENOMEM : EPERM;
    if (QT_UNLIKELY(!atomic_load(&qt_monitor_started_))) /* this is the child of a fork */
        qt_monitor_start_();
    qt_signal_set_t old = QT_PEEK(listener->unmasked), new = (old & ~mask) | unmask;
    atomic_store(&listener->unmasked, new);
    if (before)
        *before = ~old;
    route(old & ~new);
    if ((atomic_load(&listener->pending) | atomic_load(&process_pending)) & new)
        qt_signals_deliver_(self);
    return 0;
}

int qt_signal_mask(qt_signal_set_t signals, qt_signal_set_t *before)
{
    return change_mask(signals, 0, before);
}

int qt_signal_unmask(qt_signal_set_t signals, qt_signal_set_t *before)
{
    return change_mask(0, signals, before);
}

int qt_signal_set_mask(qt_signal_set_t signals, qt_signal_set_t *before)
{
    return change_mask(QT_SIGNAL_ALL, ~signals, before);
}

qt_signal_set_t qt_signal_pending(void)
{
    qt_record_t *self = qt_identity_();
    listener_t *listener = self ? enroll(self) : NULL;
    return atomic_load(&process_pending) | (listener ? atomic_load(&listener->pending) : 0);
}

void qt_signals_end_(qt_record_t *thread)
{
    if (!qt_has(&thread->task, QT_LISTENING))
        return;
    if (qt_has(&thread->task, QT_SIGNALLED))
        qt_signals_deliver_(thread);
    qt_spin_lock(&lock);
    qt_list_remove(&thread->listener->link);
    qt_signal_set_t unmasked = atomic_exchange(&thread->listener->unmasked, 0);
    clear_alert(&thread->task);
    qt_spin_unlock(&lock);
    route(unmasked);
}

static bool is_signal(int number)
{
    return number >= 1 && number <= SIGNALS;
}

int qt_signal_send(qt_thread_t handle, int number)
{
    if (!is_signal(number) || !atomic_load(&handlers[number - 1]))
        return EINVAL;
    qt_spin_lock(&lock);
    qt_record_t *thread = qt_thread_lock_(handle);
    listener_t *listener = NULL;
    if (thread) {
        listener = listener_of(thread, handle);
        qt_waitq_unlock(&thread->joiners);
    }
    if (listener) {
        atomic_fetch_or(&listener->pending, QT_SIGNAL_BIT(number));
        if (atomic_load(&listener->unmasked) & QT_SIGNAL_BIT(number))
            alert(listener);
    }
    qt_spin_unlock(&lock);
    if (thread && thread == qt_identity_() && qt_has(&thread->task, QT_SIGNALLED))
        qt_signals_deliver_(thread);
    return !thread ? ESRCH : !listener ? ENOMEM : 0;
}

/* Real handlers. */

/* The end of a qt_sema_t, which has the insides of an event and is larger. */
typedef struct __attribute__((may_alias)) {
    qt_event_t insides;
    qt_node_t node;          /* in `posted`, while `posts` is not 0 */
    _Atomic uintptr_t posts; /* that the monitor has yet to make */
} sema_t;

_Static_assert(sizeof(sema_t) <= sizeof(qt_sema_t), "qt_sema_t is too small");

static qt_inbox_t posted;

int qt_signal_post(qt_sema_t *sema)
{
    if (!atomic_load(&qt_monitor_started_))
        return ENXIO;
    if (atomic_fetch_add(&((sema_t *)sema)->posts, 1) == 0) {
        qt_services_set_(QT_USES_SIGNALS, true);
        qt_inbox_post(&posted, &((sema_t *)sema)->node);
        qt_reactor_kick_(&qt_monitor_reactor_);
    }
    return 0;
}

static void on_signal(int number)
{
    atomic_fetch_or(&process_pending, QT_SIGNAL_BIT(number));
    if (!atomic_exchange(&unrouted, true) && atomic_load(&qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
}

/* Our OS threads block every signal, and in the child of a fork there may be no other. So the
 * monitor takes those that have handlers. */
static void unblock_handled(void)
{
    static _Thread_local qt_signal_set_t unblocked;
    qt_signal_set_t wanted = atomic_load(&handled);
    for (qt_signal_set_t left = wanted ^ unblocked; left; left &= left - 1) {
        sigset_t one;
        sigemptyset(&one);
        sigaddset(&one, __builtin_ctzll(left) + 1);
        pthread_sigmask(wanted & left & -left ? SIG_UNBLOCK : SIG_BLOCK, &one, NULL);
    }
    unblocked = wanted;
}

void qt_signals_monitor_(void)
{
    unblock_handled();
    for (qt_node_t *node = qt_inbox_take_oldest_first(&posted), *next; node; node = next) {
        sema_t *sema = QT_CONTAINER(node, sema_t, node);
        next = node->next;
        qt_sema_post((qt_sema_t *)sema, atomic_exchange(&sema->posts, 0));
    }
    if (atomic_exchange(&unrouted, false))
        route(QT_SIGNAL_ALL);
}

/* While a signal could come and wake a thread, there is no deadlock. With the reactor's lock. */
static void expect_signals(void)
{
    static uint32_t counted_in; /* an epoch, or 0 */
    bool any = atomic_load(&handled);
    size_t others = QT_PEEK(qt_monitor_reactor_.pending) - (counted_in == qt_epoch_);
    QT_POKE(qt_monitor_reactor_.pending, others + any);
    counted_in = any ? qt_epoch_ : 0;
}

static bool reports_fault(int number)
{
    return number == SIGSEGV || number == SIGBUS || number == SIGFPE || number == SIGILL ||
           number == SIGTRAP || number == SIGSYS || number == SIGABRT;
}

int qt_signal_handle(int number, qt_signal_handler_t *handler)
{
    static struct sigaction earlier[SIGNALS];
    if (!is_signal(number) || reports_fault(number))
        return EINVAL;
    qt_services_start_();
    qt_services_set_(QT_USES_SIGNALS, true);
    int saved = errno, error = qt_monitor_start_();
    if (error)
        return error;
    struct sigaction ours = {.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_ONSTACK};
    pthread_mutex_lock(&qt_monitor_reactor_.lock);
    bool had_one = atomic_exchange(&handlers[number - 1], handler);
    if (handler && !had_one && sigaction(number, &ours, &earlier[number - 1]) < 0) {
        atomic_store(&handlers[number - 1], NULL);
        error = EINVAL;
    } else if (!handler && had_one) {
        sigaction(number, &earlier[number - 1], NULL);
        atomic_fetch_and(&process_pending, ~QT_SIGNAL_BIT(number));
    }
    if (!error && !handler == had_one)
        atomic_fetch_xor(&handled, QT_SIGNAL_BIT(number));
    expect_signals();
    qt_reactor_kick_(&qt_monitor_reactor_);
    pthread_mutex_unlock(&qt_monitor_reactor_.lock);
    errno = saved;
    return error;
}

/* As with real signals, the child keeps the mask and has nothing pending. */
void qt_signals_after_fork_(void)
{
    qt_record_t *self = qt_identity_();
    qt_list_init(&listeners);
    QT_POKE(process_pending, 0);
    QT_POKE(unrouted, false);
    if (self && qt_has(&self->task, QT_LISTENING)) {
        qt_list_push_back(&listeners, &self->listener->link);
        QT_POKE(self->listener->pending, 0);
        atomic_fetch_and(&self->task.requests, ~(uint32_t)QT_SIGNALLED);
    }
}
