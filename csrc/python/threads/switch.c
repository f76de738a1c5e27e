/* Taking turns. A thread that blocks or ends switches straight to the next one. The fiber that
 * opened the core, its loop, gets a turn only to sleep, or for what cannot be done in mid-switch.
 */
#include "python/threads/threads.h"

#include "python/core/stack.h"
#include "stack/usage.h"

#define TIDY_PERIOD (1000 * QT_MILLISECOND)

const threads_hooks_t *threads_hooks;

static Fiber *quiet_fiber_new(const fiber_kind_t *kind, Fiber *parent)
{
    bool paused = interp_pause_collector(); /* a finalizer must not run in mid-switch */
    Fiber *fiber = fiber_new(kind, NULL, parent);
    interp_resume_collector(paused);
    return fiber;
}

static PyObject *wind_up(Fiber *self, PyObject *Py_UNUSED(value))
{
    return call_support("wind_up", "(OO)", this_core->run, self->data);
}

/* The loop's stack is damaged, as the exception says. A child takes its place: it ends the run, and
 * then raises that exception, which goes to the loop's nearest living ancestor. */
static __attribute__((noinline)) void replace_loop(Core *core)
{
    static const fiber_kind_t kind = {.run = wind_up};
    PyObject *error = interp_take_error();
    Fiber *fiber = quiet_fiber_new(&kind, core->loop);
    if (!fiber || fiber_prepare(fiber) < 0)
        Py_FatalError("the caller of qt.threads.run has a damaged stack, and memory has run out");
    fiber->data = error;
    Py_SETREF(core->loop, fiber);
}

/* Gives the turn to the loop, with a task for it to deal with, or null. Returns a hold on the fiber
 * to resume. */
static Fiber *pass_to_loop(Core *core, qt_task_t *errand)
{
    core->current = core->turn = NULL;
    core->errand = errand;
    home_set_fence(core->home, NULL);
    /* For its checks of the fiber that is leaving, and of a loop that has a sealed stack. */
    if (core->home->current != core->loop && fiber_ready_target(core->loop) < 0)
        replace_loop(core);
    return fiber_hold(core->loop);
}

/* The fiber that stands for whoever has the turn. */
static Fiber *rightful_fiber(Core *core)
{
    return !core->turn ? core->loop : core->current ? core->turn->root : core->turn->parked_in;
}

/* A fiber of `self`, or of the loop for null, has been resumed with `value`, by us or by anyone.
 * Out of turn it passes control back with an error, for as often as it takes. */
static __attribute__((noinline)) void refuse_until_turn(Core *core, Thread *self, PyObject *value)
{
    for (;;) {
        Py_XDECREF(value);
        PyObject *cause = interp_take_error();
        if (core->turn == self) {
            Py_XDECREF(cause);
            return;
        }
        PyErr_Format(SwitchError, "cannot switch to %R: qt.threads decides when it runs",
                     core->home->current);
        PyObject *error = interp_take_error();
        PyException_SetCause(error, cause);
        Fiber *back = rightful_fiber(core);
        home_set_fence(core->home, NULL);
        if (fiber_ready_target(back) == 0) {
            interp_put_error(error);
            value = fiber_resume(fiber_hold(back), NULL);
            continue;
        }
        /* Its stack has been damaged since it left. */
        Thread *victim = core->turn;
        PyObject *damage = interp_take_error();
        if (victim)
            victim->exception = Py_NewRef(damage);
        back = pass_to_loop(core, victim ? &victim->task : core->errand);
        value = fiber_resume(back, Py_NewRef(Py_None));
        Py_DECREF(damage);
        Py_DECREF(error);
    }
}

static inline void await_turn(Core *core, Thread *self, PyObject *value)
{
    if (likely(core->turn == self && value == Py_None))
        Py_DECREF(value);
    else
        refuse_until_turn(core, self, value);
}

static int make_fiber(Core *core, Thread *thread)
{
    Fiber *fiber = quiet_fiber_new(&thread_fiber_kind, core->loop);
    if (!fiber)
        return -1;
    fiber->stack_size = thread->stack_size;
    if (fiber_prepare(fiber) < 0) {
        Py_DECREF(fiber);
        return -1;
    }
    fiber->data = Py_NewRef(thread);
    fiber->name = Py_XNewRef(thread->name);
    fiber->interp.context = thread->context;
    thread->context = NULL;
    thread->root = fiber;
    thread->parked_in = (Fiber *)Py_NewRef(fiber);
    return 0;
}

/* On failure the thread cannot run, and `exception` says why. */
static int ready_thread(Core *core, Thread *thread)
{
    home_set_fence(core->home, NULL); /* whoever is blocking will get another turn */
    if (!thread->root ? make_fiber(core, thread) == 0 && home_may_switch(core->home) == 0
                      : fiber_ready_target(thread->parked_in) == 0)
        return 0;
    thread->exception = interp_take_error();
    return -1;
}

/* Gives the turn to `task`, or to the loop if that is null or needs the loop's care. Returns a
 * hold on the fiber to resume. */
static Fiber *pass_turn(Core *core, qt_task_t *task)
{
    core->current = NULL;
    if (!task || task->block != thread_block || ready_thread(core, thread_of(task)) < 0)
        return pass_to_loop(core, task);
    core->turn = thread_of(task);
    return fiber_hold(core->turn->parked_in);
}

/* Passes the turn on, and switches. Returns the value that comes back. */
FAST_PATH PyObject *switch_to(Core *core, qt_task_t *task)
{
    Fiber *fiber = likely(task && task->block == thread_block) ? thread_of(task)->parked_in : NULL;
    if (unlikely(!fiber || !fiber_needs_no_care(fiber)))
        return fiber_resume(pass_turn(core, task), Py_NewRef(Py_None));
    core->current = NULL;
    core->turn = thread_of(task);
    return fiber_resume_plainly(INTERP_NO_CALL, fiber_hold(fiber), Py_NewRef(Py_None));
}

static __attribute__((noinline)) void prefetch_first(const qt_runq_t *queue, qt_task_t *taken)
{
    qt_task_t *task = qt_runq_first(queue);
    Fiber *before = taken && taken->block == thread_block ? thread_of(taken)->parked_in : NULL;
    if (before && task->block == thread_block)
        stack_prefetch_next(before, thread_of(task)->parked_in);
}

FAST_PATH qt_task_t *next_task(Core *core)
{
    qt_host_gather(&core->host);
    qt_task_t *task = unlikely(QT_PEEK(core->unstarted.length)) ? cores_next_task(core)
                                                                : qt_host_pop(&core->host);
    if (unlikely(QT_PEEK(core->host.queue.length) > QT_CROWD))
        prefetch_first(&core->host.queue, task);
    return task;
}

static inline void take_turn(Core *core, Thread *self)
{
    if (unlikely(threads_hooks))
        threads_hooks->settle(core, self);
    if (unlikely(core->is_timed))
        core->turn_began = qt_time_now();
    core->current = self;
    QT_POKE(self->task.active, true);
}

/* Returns when the caller has been queued and its turn has come. */
static void suspend(Thread *self)
{
    Core *core = core_of(self);
    qt_task_t *task = next_task(core);
    if (task == &self->task) {
        if (unlikely(core->is_timed))
            core->turn_began = qt_time_now();
        return;
    }
    Fiber *earlier = NULL;
    if (unlikely(self->parked_in != core->home->current)) {
        earlier = self->parked_in;
        self->parked_in = (Fiber *)Py_NewRef(core->home->current);
    }
    QT_POKE(self->task.active, false);
    await_turn(core, self, switch_to(core, task));
    if (unlikely(earlier)) /* the root again; the other is running, so this frees nothing */
        Py_SETREF(self->parked_in, earlier);
    take_turn(core, self);
}

void thread_block(qt_task_t *task, qt_time_t deadline)
{
    Thread *self = thread_of(task);
    if (unlikely(self->timed = deadline != QT_FOREVER))
        qt_timer_start_(&task->host->reactor, task, deadline);
    suspend(self);
    if (unlikely(self->timed))
        qt_timer_stop_(&task->host->reactor, task);
    self->timed = false;
}

void thread_yield(Thread *self)
{
    qt_host_t *host = self->task.host;
    qt_host_gather(host); /* first, so that what is due goes ahead of us */
    if (qt_has(&self->task, QT_IN_ENGINE) && qt_hooks_.yield(&self->task))
        return;
    qt_runq_push(&host->queue, &self->task);
    suspend(self);
}

/* A thread's fiber. Making one is half the cost of a short thread, so it serves several in a row
 * where it can. */

static void live(Fiber *fiber, Thread *self)
{
    Core *core = core_of(self);
    take_turn(core, self);
    QT_POKE(self->core, (int16_t)core->index);
    PyObject *value = NULL;
    if (likely(!(fiber->care & CARE_CANARY && stack_warn() < 0) &&
               !(threads_hooks && threads_hooks->begin(self) < 0)))
        value = unlikely(self->origin >= 0) ? cores_call(self) : thread_call(self);
    if (unlikely(core->turn != self)) {
        /* The thread is waiting in a fiber that it started, and somebody else resumed this one. */
        PyObject *error = interp_take_error();
        refuse_until_turn(core, self, NULL);
        interp_put_error(error);
    }
    if (unlikely(threads_hooks)) {
        if (value)
            qt_run_handlers_(&self->task);
        threads_hooks->clear(core, self);
    }
    thread_end(self, value);
}

/* Whether `task` is a new thread, and nobody could tell this fiber from a new one for it. */
static bool can_take_over(Core *core, Fiber *fiber, qt_task_t *task)
{
    enum { OURS = 3 }; /* the references of home->current, `root` and `parked_in` */
    return task && task->block == thread_block && !thread_of(task)->root &&
           thread_of(task)->stack_size == fiber->stack_size && Py_REFCNT(fiber) == OURS &&
           !fiber->weakrefs && !fiber->face && !fiber->storage && !fiber->closer &&
           fiber->parent == core->loop && !((fiber->care & ~CARE_FRESH) | core->home->care) &&
           qt_stack_stayed_shallow_(fiber->stack);
}

/* As after a switch, what the last thread leaves is freed before the next one may block. */
static void take_over(Core *core, Fiber *fiber, Thread *next)
{
    Thread *last = (Thread *)fiber->data;
    PyObject *context = next->context;
    next->context = NULL;
    next->root = next->parked_in = fiber;
    last->root = last->parked_in = NULL;
    fiber->data = Py_NewRef(next);
    Py_XSETREF(fiber->name, Py_XNewRef(next->name));
    core->turn = next;
    core->current = NULL;
    Py_XDECREF(interp_swap_context(core->home->ts, context));
    Py_DECREF(last);
}

static PyObject *run_threads(Fiber *fiber, PyObject *Py_UNUSED(value))
{
    Core *core = core_of((Thread *)fiber->data);
    for (;;) {
        live(fiber, (Thread *)fiber->data);
        core->successor = next_task(core);
        if (!can_take_over(core, fiber, core->successor))
            Py_RETURN_NONE;
        take_over(core, fiber, thread_of(core->successor));
    }
}

static Fiber *leave(Fiber *fiber, PyObject **result)
{
    if (unlikely(!*result)) { /* a greenlet tracer raised at the first switch, so nothing has run */
        PyErr_WriteUnraisable((PyObject *)fiber);
        *result = run_threads(fiber, NULL);
    }
    Thread *self = (Thread *)fiber->data;
    Py_CLEAR(self->root); /* the fiber is running, so these are not the last references */
    Py_CLEAR(self->parked_in);
    return pass_turn(core_of(self), core_of(self)->successor);
}

const fiber_kind_t thread_fiber_kind = {.run = run_threads, .leave = leave, .lends_later = true};

/* The loop. */

static void end_native(Thread *thread)
{
    void *result;
    int error = qt_thread_join(thread->handle, &result, QT_NOWAIT);
    if (error == ENOMEM)
        PyErr_Format(PyExc_MemoryError, "no memory for the stack of %R", thread);
    else if (error)
        PyErr_Format(PyExc_RuntimeError, "C code has joined or detached %R", thread);
    thread_end(thread, error ? NULL : PyLong_FromSsize_t((intptr_t)result));
}

static void end_unrunnable(Thread *thread)
{
    PyObject *exception = thread->exception;
    thread->exception = NULL;
    if (thread->root) { /* it is in the middle of a wait, and queues may point into it for good */
        Py_INCREF(thread);
        if (thread->timed)
            qt_timer_stop_(&thread->task.host->reactor, &thread->task);
    }
    interp_put_error(exception);
    thread_end(thread, NULL);
}

void core_sleep(Core *core, qt_time_t deadline)
{
    PyThreadState *state = PyEval_SaveThread();
    qt_host_sleep_(&core->host, deadline);
    PyEval_RestoreThread(state);
}

/* Returns false if this is the first core, and nothing happened for a while. */
static bool idle(Core *core)
{
    Run *run = core->run;
    if (core != run->cores[0]) {
        cores_sleep(core, QT_FOREVER);
        return true;
    }
    bool helpless = !QT_PEEK(core->host.reactor.pending);
    qt_time_t patience = helpless ? qt_next_patience(core->patience) : QT_SIGNAL_PERIOD;
    qt_time_t deadline = qt_time_after(Py_MIN(patience, QT_SIGNAL_PERIOD));
    if (deadline >= core->tidy_at) {
        core->tidy_at = deadline + TIDY_PERIOD;
        qt_stack_age();
        qt_stack_lend_();
    }
    if (run->core_count > 1) {
        if (!cores_sleep(core, deadline))
            return true;
    } else {
        qt_host_drowse_(&core->host);
        core_sleep(core, deadline);
    }
    if (core_has_work(core))
        return true;
    core->patience = helpless ? patience : 0;
    return false;
}

int core_drive(Core *core)
{
    if (home_may_switch(core->home) < 0)
        return -1;
    for (;;) {
        if (threads_hooks)
            threads_hooks->settle(core, NULL);
        qt_task_t *task = core->errand;
        core->errand = NULL;
        if (task == &core->news) {
            core->has_news = false;
            return true;
        }
        if (task && thread_of(task)->kind == THREAD_NATIVE)
            end_native(thread_of(task));
        else if (task)
            end_unrunnable(thread_of(task));

        if (!(task = next_task(core))) {
            if (PyErr_CheckSignals() < 0)
                return -1;
            /* A handler may have woken a thread. */
            if (!QT_PEEK(core->host.queue.length) && !idle(core))
                return false;
            continue;
        }
        core->patience = 0;
        await_turn(core, NULL, fiber_resume(pass_turn(core, task), Py_NewRef(Py_None)));
    }
}
