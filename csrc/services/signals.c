/* Signal masks that the kernel never hears of.
 *
 * The real handler only notes the signal and kicks the monitor, which alerts a task that has it
 * unmasked. That one is QT_URGENT until it runs its handlers, and if it is asleep it begins its
 * wait again after them (see task.h).
 *
 * The signal stays pending until a task takes it. The one that was alerted may mask it, end, or be
 * far from a safepoint, so for as long as it is pending the monitor goes on to alert others. */
#define _GNU_SOURCE
#include "services/services.h"

#include <signal.h>
#include <stdlib.h>

#define PATIENCE (2 * QT_MILLISECOND)

enum { SIGNALS = 64 };

static void run_c_handler(qt_task_t *self, int number);

static qt_signal_family_t c_signals = {run_c_handler, 0, QT_LIST_INIT(c_signals.listeners)};
qt_signal_family_t qt_runtime_signals_ = {NULL, 0, QT_LIST_INIT(qt_runtime_signals_.listeners)};

static qt_spin_t lock;                          /* guards the listeners */
static _Atomic qt_time_t route_at = QT_FOREVER; /* when the monitor is to alert some */
static _Atomic(qt_signal_handler_t *) handlers[SIGNALS];
static _Atomic qt_signal_set_t handled; /* those that have one */

static qt_signal_family_t *family_of(qt_task_t *task)
{
    return qt_is_c_thread(task) ? &c_signals : &qt_runtime_signals_;
}

/* Alerting a task. */

/* False if it has been alerted already. Only a C thread's safepoints look at the count. */
static bool set_alert(qt_task_t *task)
{
    qt_count_pending(1); /* first, so that the count is never too low */
    bool fresh = !(atomic_fetch_or(&task->requests, QT_SIGNALLED | QT_URGENT) & QT_SIGNALLED);
    if (!fresh || !qt_is_c_thread(task))
        qt_count_pending(-1);
    return fresh;
}

static void clear_alert(qt_task_t *task)
{
    if (atomic_fetch_and(&task->requests, ~(uint32_t)(QT_SIGNALLED | QT_URGENT)) & QT_SIGNALLED &&
        qt_is_c_thread(task))
        qt_count_pending(-1);
}

/* With the lock held, for a listener. */
static void alert(qt_task_t *task)
{
    if (set_alert(task)) {
        qt_relevel_(task);
        qt_interrupt_(task);
    }
}

/* A sleeper can take a signal at once; a running task may be far from its next safepoint. */
static int promptness(qt_task_t *task)
{
    qt_thread_state_t state = qt_task_state_(task);
    if (state == QT_THREAD_STOPPED || QT_PEEK(task->manner) & (QT_PINNED | QT_HANDLING))
        return 0;
    return state == QT_THREAD_SLEEPING ? 2 : 1;
}

static qt_task_t *choose(qt_signal_family_t *family, qt_signal_set_t signal)
{
    qt_task_t *chosen = NULL;
    int best = -1;
    for (qt_link_t *link = family->listeners.next; link != &family->listeners && best < 2;
         link = link->next) {
        qt_task_t *task = QT_CONTAINER(link, qt_listener_t, link)->task;
        int rank = qt_unmasked(task) & signal && !(atomic_load(&task->requests) & QT_SIGNALLED)
                       ? promptness(task)
                       : -1;
        if (rank > best) {
            best = rank;
            chosen = task;
        }
    }
    return chosen;
}

/* Alerts one more listener for each pending signal. Returns whether others may be left to try. */
static bool route(qt_signal_family_t *family)
{
    bool alerted = false;
    qt_spin_lock(&lock);
    for (qt_signal_set_t left = atomic_load(&family->pending); left; left &= left - 1) {
        qt_task_t *task = choose(family, left & -left);
        if (task)
            alert(task);
        alerted = alerted || task;
    }
    bool several = family->listeners.next != family->listeners.prev;
    qt_spin_unlock(&lock);
    return alerted && several;
}

/* Safe in a signal handler. True if that is sooner than the monitor was going to. */
static bool route_by(qt_time_t time)
{
    qt_time_t planned = atomic_load(&route_at);
    while (time < planned && !atomic_compare_exchange_weak(&route_at, &planned, time))
        continue;
    return time < planned;
}

void qt_signals_raise_(int number)
{
    atomic_fetch_or(&qt_runtime_signals_.pending, QT_SIGNAL_BIT(number));
    if (route(&qt_runtime_signals_) && qt_monitor_start_() == 0 &&
        route_by(qt_time_after(PATIENCE)))
        qt_reactor_kick_(&qt_monitor_reactor_);
}

/* With the lock held. */
static void send(qt_task_t *task, int number)
{
    atomic_fetch_or(&task->pending, QT_SIGNAL_BIT(number));
    if (qt_unmasked(task) & QT_SIGNAL_BIT(number))
        alert(task);
}

void qt_signals_send_(qt_task_t *task, int number)
{
    qt_spin_lock(&lock);
    send(task, number);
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

/* A cancellation is left for the thread's own code. */
static void run_c_handler(qt_task_t *self, int number)
{
    unsigned regions = qt_local_()->regions, stops = qt_local_()->stops;
    qt_signal_handler_t *handler = atomic_load(&handlers[number - 1]);
    qt_set_manner(self, QT_SHIELDED, true);
    if (handler)
        handler(number);
    qt_set_manner(self, QT_SHIELDED, false);
    qt_freeze_unwind_(regions, stops);
}

void qt_signals_deliver_(qt_task_t *self)
{
    if (QT_PEEK(self->manner) & QT_HANDLING) { /* the loop below will see to it */
        atomic_fetch_and(&self->requests, ~(uint32_t)QT_URGENT);
        return;
    }
    int saved = errno;
    qt_signal_family_t *family = family_of(self);
    qt_set_manner(self, QT_HANDLING, true);
    for (;;) {
        if (QT_UNLIKELY(!atomic_load(&qt_monitor_started_)) && qt_is_c_thread(self))
            qt_monitor_start_(); /* this is the child of a fork, perhaps by the last handler */
        clear_alert(self);
        qt_signal_set_t unmasked = qt_unmasked(self);
        int number = take(&self->pending, unmasked);
        if (!number && !(number = take(&family->pending, unmasked)))
            break;
        family->run(self, number);
    }
    qt_set_manner(self, QT_HANDLING, false);
    qt_preempt_review_(); /* it may have displaced a higher thread */
    errno = saved;
}

/* Masks. */

/* With the lock held. */
static void review_expectations(void)
{
    QT_POKE(qt_expects_signals_,
            atomic_load(&handled) || !qt_list_empty(&qt_runtime_signals_.listeners));
}

static void enroll(qt_task_t *self, qt_listener_t *listener)
{
    qt_spin_lock(&lock);
    self->listener = listener;
    listener->task = self;
    listener->epoch = qt_epoch_;
    qt_list_push_back(&family_of(self)->listeners, &listener->link);
    atomic_fetch_or(&self->requests, QT_ENROLLED);
    review_expectations();
    qt_spin_unlock(&lock);
}

void qt_signals_end_(qt_task_t *task)
{
    qt_listener_t *listener = task->listener;
    if (!listener)
        return;
    qt_spin_lock(&lock);
    if (listener->epoch == qt_epoch_)
        qt_list_remove(&listener->link);
    task->listener = NULL;
    clear_alert(task);
    review_expectations();
    qt_spin_unlock(&lock);
    free(listener);
}

/* Whoever makes a signal pending looks at the masks afterwards; this does the reverse. */
int qt_signals_change_mask_(qt_task_t *self, qt_signal_set_t mask, qt_signal_set_t unmask)
{
    qt_listener_t *listener = self->listener;
    bool first = !listener;
    if (QT_UNLIKELY(first)) {
        if (!unmask || !(listener = qt_zeroed_(sizeof *listener)))
            return unmask ? ENOMEM : 0;
        qt_services_start_();
        enroll(self, listener);
    }
    qt_signal_set_t new = (QT_PEEK(listener->unmasked) & ~mask) | unmask;
    atomic_store(&listener->unmasked, new);
    if (first || (atomic_load(&self->pending) | atomic_load(&family_of(self)->pending)) & new)
        qt_signals_deliver_(self);
    return 0;
}

static int change_mask(qt_signal_set_t mask, qt_signal_set_t unmask, qt_signal_set_t *before)
{
    qt_record_t *self = qt_running_record(qt_local_());
    if (!self)
        return EPERM;
    if (before)
        *before = ~qt_unmasked(&self->task);
    return qt_signals_change_mask_(&self->task, mask, unmask);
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
    return atomic_load(&c_signals.pending) | atomic_load(&qt_self_()->pending);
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
    if (thread) {
        send(&thread->task, number);
        qt_waitq_unlock(&thread->joiners);
    }
    qt_spin_unlock(&lock);
    if (thread && handle == qt_thread_self())
        qt_run_handlers_(&thread->task);
    return thread ? 0 : ESRCH;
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
        qt_inbox_post(&posted, &((sema_t *)sema)->node);
        qt_reactor_kick_(&qt_monitor_reactor_);
    }
    return 0;
}

static void on_signal(int number)
{
    atomic_fetch_or(&c_signals.pending, QT_SIGNAL_BIT(number));
    if (route_by(QT_NOWAIT) && atomic_load(&qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
}

/* Every other OS thread may have blocked a signal, so the monitor takes those that have handlers.
 */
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

qt_time_t qt_signals_monitor_(void)
{
    unblock_handled();
    for (qt_node_t *node = qt_inbox_take_oldest_first(&posted), *next; node; node = next) {
        sema_t *sema = QT_CONTAINER(node, sema_t, node);
        next = node->next;
        qt_sema_post((qt_sema_t *)sema, atomic_exchange(&sema->posts, 0));
    }
    if (atomic_load(&route_at) != QT_FOREVER && atomic_load(&route_at) <= qt_time_now()) {
        atomic_store(&route_at, QT_FOREVER);
        bool again = route(&c_signals);
        if (route(&qt_runtime_signals_) || again)
            route_by(qt_time_after(PATIENCE));
    }
    return atomic_load(&route_at);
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
    int saved = errno, error = qt_monitor_start_();
    if (error)
        return error;
    struct sigaction ours = {.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_ONSTACK};
    qt_spin_lock(&lock);
    bool had_one = atomic_exchange(&handlers[number - 1], handler);
    if (handler && !had_one && sigaction(number, &ours, &earlier[number - 1]) < 0) {
        atomic_store(&handlers[number - 1], NULL);
        error = EINVAL;
    } else if (!handler && had_one) {
        sigaction(number, &earlier[number - 1], NULL);
        atomic_fetch_and(&c_signals.pending, ~QT_SIGNAL_BIT(number));
    }
    if (!error && !handler == had_one)
        atomic_fetch_xor(&handled, QT_SIGNAL_BIT(number));
    review_expectations();
    qt_spin_unlock(&lock);
    qt_reactor_kick_(&qt_monitor_reactor_);
    errno = saved;
    return error;
}

/* As with real signals, the child keeps the mask and has nothing pending. The alert has the monitor
 * started only once the thread waits or yields, and so not in a child that is about to exec. */
void qt_signals_carry_on_(qt_task_t *self)
{
    QT_POKE(self->pending, 0);
    atomic_fetch_and(&self->requests, ~(uint32_t)(QT_SIGNALLED | QT_URGENT));
    if (self->listener && self->listener->epoch != qt_epoch_) {
        enroll(self, self->listener);
        set_alert(self);
    }
}

void qt_signals_after_fork_(void)
{
    qt_signal_family_t *families[] = {&c_signals, &qt_runtime_signals_};
    for (int i = 0; i < 2; i++) {
        QT_POKE(families[i]->pending, 0);
        qt_list_init(&families[i]->listeners);
    }
    review_expectations();
    qt_record_t *self = qt_running_record(qt_local_());
    if (self)
        qt_signals_carry_on_(&self->task);
}
