/* The switch between C threads. A thread that blocks picks its successor itself, and goes by way of
 * the worker's own stack only if there is none. What must wait until it has left its stack is done
 * by a helper, on the successor's. */
#define _GNU_SOURCE
#include "threads/queues.h"

extern qt_cxx_exceptions_t *__cxa_get_globals(void) __attribute__((weak, visibility("default")));
qt_cxx_exceptions_t *(*qt_cxx_exceptions_)(void) = __cxa_get_globals;

#define COUNT(counter) QT_POKE(counter, QT_PEEK(counter) + 1)

/* Stacks. A thread gets one when it first runs, so a burst of spawns shares a few warm ones. */

static QT_NOINLINE qt_stack_t *find_stack(qt_worker_t *worker, size_t size)
{
    for (unsigned i = worker->spare_count; i-- > 0;) {
        qt_stack_t *stack = worker->spares[i];
        if (stack->size == size) {
            worker->spares[i] = worker->spares[--worker->spare_count];
            return stack;
        }
    }
    int saved = errno;
    qt_stack_t *stack = qt_stack_alloc(size);
    if (!stack && worker->spare_count) {
        qt_worker_free_spares_(worker);
        stack = qt_stack_alloc(size);
    }
    errno = saved;
    return stack;
}

QT_INLINE qt_stack_t *take_stack(qt_worker_t *worker, size_t size)
{
    if (QT_LIKELY(worker->spare_count && worker->spares[worker->spare_count - 1]->size == size))
        return worker->spares[--worker->spare_count];
    return find_stack(worker, size);
}

void qt_worker_free_spares_(qt_worker_t *worker)
{
    while (worker->spare_count)
        qt_stack_free(worker->spares[--worker->spare_count]);
}

QT_INLINE void check_canary(const qt_record_t *thread)
{
    if (QT_UNLIKELY(thread->stack->guard == QT_GUARD_CANARY) && qt_stack_overflowed(thread->stack))
        qt_stack_report_overflow(thread->stack);
}

/* Choosing the next thread. */

static void reset_floating_point(void)
{
#if defined(__x86_64__)
    static const uint32_t mxcsr = 0x1f80;
    static const uint16_t x87 = 0x37f;
    __asm__ __volatile__("ldmxcsr %0\n\tfldcw %1" : : "m"(mxcsr), "m"(x87));
#elif defined(__aarch64__)
    __asm__ __volatile__("msr fpcr, xzr");
#elif defined(__hppa__)
    static const uint64_t status = 0;
    __asm__ __volatile__("fldds 0(%0), %%fr0" : : "r"(&status), "m"(status));
#endif
}

static qt_only_t thread_main;

QT_INLINE bool prepare(qt_worker_t *worker, qt_record_t *thread)
{
    if (QT_UNLIKELY(!(thread->stack = take_stack(worker, thread->stack_size)))) {
        if (qt_has(&thread->task, QT_SERVED))
            qt_hooks_.end(&thread->task);
        qt_claims_t joiners = qt_thread_finish_(worker->local, thread, NULL, ENOMEM);
        qt_claims_wake(&joiners, 0);
        return false;
    }
    thread->stack->name = thread->name[0] ? thread->name : NULL;
    thread->stack->saved_sp = &thread->sp;
    thread->sp = QT_ARGS(qt_stack_sp(thread->stack), thread, NULL, thread->function, thread_main);
    return true;
}

/* After a wait or a yield, a thread that has a home may be found by any worker. */
static QT_NOINLINE bool withhold(qt_worker_t *worker, qt_record_t *thread)
{
    if (!qt_has(&thread->task, QT_HOMED) || thread->home == worker)
        return qt_withhold(&thread->task);
    qt_pool_mail_(thread);
    return true;
}

/* A scheduling point. Takes the thread to run next, if there is one that `yielder` must give way
 * to. With a null `yielder`, any will do. */
QT_INLINE qt_record_t *pick(qt_worker_t *worker, qt_task_t *yielder)
{
    COUNT(worker->turns);
    for (;;) {
        qt_task_t *task = QT_LIKELY(qt_worker_is_calm(worker)) ? qt_worker_take(worker, yielder)
                                                               : qt_worker_attend_(worker, yielder);
        if (!task)
            return NULL;
        qt_record_t *next = qt_record_of(task);
        if (!(qt_has(task, QT_STOP | QT_IN_ENGINE | QT_HOMED) && withhold(worker, next)) &&
            (QT_LIKELY(next->sp) || prepare(worker, next)))
            return next;
        qt_set_running(worker, yielder ? qt_record_of(yielder) : NULL);
    }
}

/* Gives the worker to `next`, or to its idle loop for null. Returns where to switch to. */
QT_INLINE qt_t *dispatch(qt_worker_t *worker, qt_record_t *next)
{
    qt_set_running(worker, next);
    if (!next) {
        worker->local->task = NULL;
        return worker->idle_sp;
    }
    worker->local->task = &next->task;
    next->worker = worker;
    QT_POKE(next->task.active, true);
    return next->sp;
}

/* Helpers. Only now is `old` frozen, so only now may another worker get hold of the thread. */

static void *after_yield(qt_t *old, void *record, void *worker)
{
    qt_record_t *thread = record;
    thread->sp = old;
    qt_pool_queue(worker, &thread->task);
    return NULL;
}

static void *after_park(qt_t *old, void *record, void *worker)
{
    qt_record_t *thread = record;
    thread->sp = old;
    if (QT_UNLIKELY(!qt_leave(&thread->task)))
        qt_pool_ready(worker, &thread->task);
    return NULL;
}

/* Arms the thread only now, which saves it the step of leaving. */
static void *after_call(qt_t *old, void *record, void *worker)
{
    qt_record_t *thread = record;
    thread->sp = old;
    qt_arm(&thread->task, QT_LEFT, "join thread",
           &QT_PEEK(((qt_worker_t *)worker)->running)->joiners);
    if (QT_UNLIKELY(atomic_load(&thread->task.requests) & (QT_CANCEL | QT_SIGNALLED)))
        qt_interrupt_(&thread->task);
    return NULL;
}

static void *after_exit(qt_t *old, void *vacated, void *argument)
{
    qt_stack_t *stack = vacated;
    qt_worker_t *worker = argument;
    (void)old;
    if (QT_UNLIKELY(worker->spare_count == QT_SPARE_STACKS)) {
        /* One from the middle: the spares may all be of a size that is no longer wanted. */
        unsigned place = qt_random(&worker->random, QT_SPARE_STACKS);
        qt_stack_free(worker->spares[place]);
        worker->spares[place] = worker->spares[--worker->spare_count];
    }
    stack->name = NULL;
    stack->saved_sp = NULL;
    qt_stack_trim(stack);
    worker->spares[worker->spare_count++] = stack;
    return NULL;
}

static void *after_idle(qt_t *old, void *worker, void *unused)
{
    (void)unused;
    ((qt_worker_t *)worker)->idle_sp = old;
    return NULL;
}

/* Switching. */

QT_INLINE void switch_to(qt_record_t *self, qt_record_t *next, qt_helper_t *helper)
{
    qt_worker_t *worker = self->worker;
    int error = *worker->errno_location;
    qt_cxx_exceptions_t exceptions = *worker->cxx;
    check_canary(self);
    QT_POKE(self->task.active, false);
    QT_BLOCK(helper, self, worker, dispatch(worker, next));
    worker = self->worker;
    *worker->errno_location = error;
    *worker->cxx = exceptions;
}

void qt_worker_block_(qt_task_t *task, qt_time_t deadline)
{
    qt_record_t *self = qt_record_of(task);
    if (QT_UNLIKELY(deadline != QT_FOREVER)) {
        if (qt_monitor_start_()) /* it is running, unless this thread has forked */
            qt_fatal_("cannot start the scheduler's monitor in the child of a fork");
        qt_timer_start_(&qt_monitor_reactor_, task, deadline);
    }
    COUNT(self->worker->parks);
    switch_to(self, pick(self->worker, NULL), after_park);
    if (QT_UNLIKELY(deadline != QT_FOREVER))
        qt_timer_stop_(&qt_monitor_reactor_, task);
}

bool qt_worker_start_and_join_(qt_record_t *self, qt_record_t *thread, qt_thread_t handle)
{
    qt_worker_t *worker = self->worker;
    if (!qt_worker_is_calm(worker) || qt_has(&self->task, ~(uint32_t)QT_HARMLESS) ||
        QT_PEEK(self->task.manner) || !worker->spare_count)
        return false;
    qt_spin_lock(&worker->lock);
    bool is_next = worker->queue.levels[QT_PLAIN_LEVEL].first == &thread->task.node &&
                   thread->task.id == handle && !thread->sp && !QT_PEEK(thread->detached) &&
                   !QT_PEEK(thread->task.requests) &&
                   worker->spares[worker->spare_count - 1]->size == thread->stack_size;
    if (is_next)
        qt_runq_pop_at(&worker->queue, QT_PLAIN_LEVEL);
    qt_spin_unlock(&worker->lock);
    if (!is_next)
        return false;
    prepare(worker, thread); /* which cannot fail, as there is a spare stack */
    thread->caller = &self->task;
    COUNT(worker->turns);
    COUNT(worker->parks);
    switch_to(self, thread, after_call);
    if (QT_LIKELY(!self->task.outcome))
        return true;
    if (qt_thread_lock_(handle)) {
        thread->caller = NULL;
        qt_waitq_unlock(&thread->joiners);
    }
    return false;
}

QT_INLINE void yield(qt_task_t *task, bool stopping)
{
    qt_record_t *self = qt_record_of(task);
    qt_record_t *next = pick(self->worker, stopping ? NULL : task);
    if (next || stopping)
        switch_to(self, next, after_yield);
}

void qt_worker_yield_(qt_task_t *task)
{
    yield(task, qt_has(task, QT_STOP));
}

void qt_worker_requeue_(qt_task_t *task)
{
    switch_to(qt_record_of(task), NULL, after_yield);
}

static QT_NOINLINE void yield_with_care(qt_task_t *task)
{
    if (QT_PEEK(task->manner) & QT_PINNED) {
        sched_yield();
        return;
    }
    if (qt_has(task, QT_SIGNALLED))
        qt_hooks_.deliver(task);
    if (qt_has(task, QT_IN_ENGINE)) {
        qt_hooks_.yield(task);
    } else if (task->kind == QT_TASK_POOLED) {
        qt_worker_yield_(task);
    } else {
        qt_obey_stop_(task, false);
        qt_obey_world();
        sched_yield();
    }
}

void qt_thread_yield(void)
{
    qt_task_t *task = qt_self_();
    if (QT_UNLIKELY(task->block != qt_worker_block_) || qt_has(task, QT_STOP | QT_DIVERTED))
        yield_with_care(task);
    else
        yield(task, false);
}

/* Wakes the joiners of a thread that has ended. Returns one that can have the worker at once, as it
 * would be the only thread in the queue. */
QT_INLINE qt_record_t *wake_joiners(qt_worker_t *worker, const qt_claims_t *joiners)
{
    qt_task_t *task = joiners->first ? qt_task_of(joiners->first) : NULL;
    if (task && !task->node.next && task->kind == QT_TASK_POOLED && !QT_PEEK(task->manner) &&
        !qt_has(task, ~(uint32_t)QT_HARMLESS) && QT_PEEK(task->priority) >= 0 &&
        qt_worker_is_calm(worker) && !QT_PEEK(worker->queue.length) &&
        atomic_load(&task->park) & QT_LEFT) {
        task->outcome = 0;
        QT_POKE(task->park, 0);
        COUNT(worker->turns);
        return qt_record_of(task);
    }
    qt_claims_wake(joiners, 0);
    return NULL;
}

/* A call that never returned would leave the CPU mispredicting the successor's returns. */
QT_INLINE __attribute__((noreturn)) void finish(qt_record_t *self, void *result)
{
    if (QT_UNLIKELY(self->task.specific))
        qt_end_specific_(&self->task);
    if (qt_has(&self->task, QT_SERVED))
        qt_hooks_.end(&self->task);
    qt_worker_t *worker = self->worker;
    qt_stack_t *stack = self->stack;
    check_canary(self);
    worker->local->task = NULL;
    qt_claims_t joiners = qt_thread_finish_(worker->local, self, result, 0);
    COUNT(worker->parks);
    /* By way of the worker's own stack, so that a successor that is new can have this one. */
    qt_t *sp = dispatch(worker, wake_joiners(worker, &joiners));
    QT_ABORT(after_exit, stack, worker, sp);
}

static void thread_main(void *record, void *unused, qt_userf_t *function)
{
    qt_record_t *self = record;
    (void)unused;
    *self->worker->errno_location = 0;
    *self->worker->cxx = (qt_cxx_exceptions_t){0};
    reset_floating_point();
    finish(self, function(self->value));
}

void qt_worker_exit_(qt_record_t *self, void *result)
{
    finish(self, result);
}

void qt_worker_run_(qt_worker_t *worker)
{
    qt_step_in_();
    for (qt_record_t *next; (next = pick(worker, NULL));)
        QT_BLOCKI(after_idle, worker, NULL, dispatch(worker, next));
    reset_floating_point();
    qt_preempt_dismiss_(worker);
    qt_step_out_at_(NULL);
}
