/* Stopping the world. qt_inside_ (see hooks.h) counts the OS threads that are running C threads. A
 * stopper steps out itself, closes the count to newcomers, and waits for it to reach 0. Having
 * stepped out, a rival that waits for its turn holds up no stop; a region is the same state.
 *
 * A C thread that is outside must not switch, so it is pinned: whatever it waits for, it keeps its
 * OS thread. A thread or a signal handler that ends in a region, or with the world stopped, is put
 * right. */
#define _GNU_SOURCE
#include "internal/tools.h"
#include "services/services.h"

#include <string.h>

/* Being outside. */

static void pin(qt_record_t *self, bool pinned)
{
    if (!self)
        return;
    atomic_fetch_or(&self->task.requests, QT_ENROLLED);
    qt_set_manner(&self->task, QT_PINNED, pinned);
    if (self->task.kind != QT_TASK_POOLED)
        return;
    self->task.block = pinned ? qt_block_plain_ : qt_worker_block_;
    if (pinned && QT_PEEK(self->worker->attention) & QT_ATTEND_PREEMPT) { /* another must do */
        qt_preempt_dismiss_(self->worker);
        qt_preempt_review_();
    }
}

static void go_outside(qt_local_t *local, const void *sp)
{
    if (local->regions || local->stops)
        return;
    qt_services_start_();
    pin(qt_running_record(local), true);
    local->was_inside = qt_step_out_at_(sp);
}

static void come_inside(qt_local_t *local)
{
    if (local->regions || local->stops)
        return;
    if (local->was_inside)
        qt_step_in_();
    pin(qt_running_record(local), false);
}

static QT_NOINLINE int enter_region(const void *sp)
{
    qt_local_t *local = qt_local_();
    go_outside(local, sp);
    local->regions++;
    return 0;
}

QT_UNSANITIZED QT_NOINLINE int qt_world_enter_region(void)
{
    volatile int error = enter_region(QT_CALLERS_SP());
    return error;
}

int qt_world_leave_region(void)
{
    qt_local_t *local = qt_local_();
    if (!local->regions)
        return EPERM;
    local->regions--;
    come_inside(local);
    return 0;
}

/* Stopping. */

typedef struct {
    qt_time_t deadline;
    bool (*interrupted)(void *argument);
    void *argument;
} patience_t;

static int await_change(uint32_t seen, const patience_t *patience)
{
    qt_time_t until = patience->interrupted ? qt_time_after(50 * QT_MILLISECOND) : QT_FOREVER;
    bool last = patience->deadline <= until;
    int error = qt_futex_wait_(&qt_inside_, seen, last ? patience->deadline : until);
    if (error == ETIMEDOUT && last)
        return ETIMEDOUT;
    return error && patience->interrupted && patience->interrupted(patience->argument) ? EINTR : 0;
}

static void open_world(void)
{
    qt_count_pending(-1);
    atomic_fetch_and(&qt_inside_, ~QT_WORLD_CLOSED);
    qt_futex_wake_all_(&qt_inside_);
}

static int close_world(const patience_t *patience)
{
    int error = 0;
    uint32_t seen;
    for (unsigned tries = 0; !error;) {
        if ((seen = atomic_load(&qt_inside_)) & QT_WORLD_CLOSED)
            error = await_change(seen, patience);
        else if (atomic_load(&qt_shut_out_)) /* or one stop after another would starve them */
            qt_back_off_(tries++);
        else if (atomic_compare_exchange_weak(&qt_inside_, &seen, seen | QT_WORLD_CLOSED))
            break;
    }
    if (error)
        return error;
    qt_count_pending(1);
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++)
        atomic_fetch_or(&qt_workers_[i]->attention, QT_ATTEND_NEWS);
    while (!error && (seen = atomic_load(&qt_inside_)) != QT_WORLD_CLOSED)
        error = await_change(seen, patience);
    if (error)
        open_world();
    return error;
}

static QT_NOINLINE int stop(const void *sp, qt_time_t deadline, bool (*interrupted)(void *),
                            void *argument)
{
    qt_local_t *local = qt_local_();
    if (local->closing)
        return EDEADLK;
    go_outside(local, sp);
    local->closing = true;
    int error = local->stops ? 0 : close_world(&(patience_t){deadline, interrupted, argument});
    local->closing = false;
    if (error)
        come_inside(local);
    else
        local->stops++;
    return error;
}

QT_UNSANITIZED QT_NOINLINE int qt_world_stop(qt_time_t deadline)
{
    volatile int error = stop(QT_CALLERS_SP(), deadline, NULL, NULL);
    return error;
}

QT_UNSANITIZED QT_NOINLINE int qt_world_stop_(qt_time_t deadline, bool (*interrupted)(void *),
                                              void *argument)
{
    volatile int error = stop(QT_CALLERS_SP(), deadline, interrupted, argument);
    return error;
}

int qt_world_resume(void)
{
    qt_local_t *local = qt_local_();
    if (!local->stops)
        return EPERM;
    if (--local->stops == 0)
        open_world();
    come_inside(local);
    return 0;
}

void qt_freeze_unwind_(unsigned regions, unsigned stops)
{
    qt_local_t *local = qt_local_();
    while (local->stops > stops)
        qt_world_resume();
    while (local->regions > regions)
        qt_world_leave_region();
}

/* Stacks. */

enum { MOST_WORDS = sizeof((qt_trace_t){0}.registers) / sizeof(void *) + 2 + QT_KEYS_MAX };

/* The record is locked. */
static qt_world_stack_t describe(qt_record_t *thread, void **words)
{
    qt_world_stack_t stack = {.thread = thread->handle, .words = words, .word_count = 1};
    words[0] = thread->value;
    const void *sp = thread->trace ? thread->trace->sp : thread->sp;
    if (thread->ended || !sp)
        return stack;
    words[stack.word_count++] = thread->task.waiter.value;
    stack.word_count += qt_list_specific_(&thread->task, words + stack.word_count);
    if (thread->trace) {
        memcpy(words + stack.word_count, thread->trace->registers,
               thread->trace->count * sizeof *words);
        stack.word_count += thread->trace->count;
    }
    const char *base = thread->stack ? thread->stack->base : NULL;
#ifdef QT_GROW_DOWN
    stack.low = sp;
    stack.high = base ? base + thread->stack->size : thread->first_frame;
#else
    stack.low = base ? base : thread->first_frame;
    stack.high = sp;
#endif
    return stack;
}

int qt_world_each_stack(void (*visit)(const qt_world_stack_t *stack, void *argument),
                        void *argument)
{
    if (!qt_local_()->stops)
        return EPERM;
    qt_record_t *thread;
    for (size_t index = 0; (thread = qt_record_by_index_(index)); index++) {
        void *words[MOST_WORDS];
        qt_world_stack_t stack = {0};
        qt_waitq_lock(&thread->joiners);
        if (thread->handle && thread->epoch == qt_epoch_)
            stack = describe(thread, words);
        qt_waitq_unlock(&thread->joiners);
        if (stack.thread)
            visit(&stack, argument);
    }
    return 0;
}
