/* What is rare in a switch, and a fiber's life on its own stack. */
#include "python/core/switch.h"

#include "python/core/calls.h"
#include "python/core/collector.h"
#include "python/core/coverage.h"
#include "python/core/seal.h"
#include "python/core/stack.h"

/* For a fiber on a buffer, which has no annex. */
#define HEAP_FRAMES ((size_t)16 << 10)

fiber_hooks_t fiber_hooks;

/* Leaving. */

static Fiber *tracing_keeper(Fiber *fiber)
{
    return fiber->kind && fiber->kind->shares_tracing ? fiber->home->main : fiber;
}

static __attribute__((noinline)) void save_unusual(Home *home, Fiber *self)
{
    Fiber *keeper = tracing_keeper(self);
    if ((keeper->tracing = interp_save_unusual(home->ts, &self->interp)) && keeper == home->main)
        home->care |= CARE_TRACING;
    self->cxx = *home->cxx;
    *home->cxx = (cxx_exceptions_t){0};
    self->care |= CARE_UNUSUAL;
}

static int note_code(Fiber *fiber, void *Py_UNUSED(arg))
{
    if (fiber_is_readable(fiber))
        interp_note_code(&fiber->interp);
    return 0;
}

/* `landed` is null, or a fiber that was parked until now. */
static void list_parked_code(void *landed)
{
    if (landed)
        interp_note_code(&((Fiber *)landed)->interp);
    each_fiber(note_code, NULL);
}

/* From here until the next fiber has landed, nothing may block: another thread could stop this one
 * there, and find the switch half done. */
static inline void leave(Home *home, Fiber *self)
{
    if (unlikely(interp_monitoring_changed()))
        interp_update_code(list_parked_code, NULL);
    if (unlikely(interp_is_frozen(home->anchor)))
        interp_thaw(home->anchor);
    home->care |= CARE_LANDING;
    if (unlikely(interp_is_unusual(home->ts) || home->cxx->caught || home->cxx->uncaught))
        save_unusual(home, self);
}

/* The words wait on the fiber's own stack. */
static __attribute__((noinline)) void *block_with_locals(Home *home, reach_t reach, size_t room,
                                                         qt_helper_t *helper, void *argument,
                                                         qt_t *sp)
{
    local_t taken[room];
    size_t count = locals_search(home, reach, taken, room);
    parked_locals_t parked = {taken, count, home->surveys};
    if (parked.count > room)
        return block_with_locals(home, reach, parked.count, helper, argument, sp);
    locals_move(home, &parked, LOCALS_CLEAR);
    Fiber *self = home->current;
    if (self == home->main)
        home->main_locals = &parked;
    void *sent = QT_BLOCK(helper, self, argument, sp);
    if (home->main_locals == &parked)
        home->main_locals = NULL;
    locals_move(home, &parked, LOCALS_RESUME);
    return sent;
}

FAST_PATH PyObject *park(Home *home, interp_call_t call, qt_helper_t *helper, void *argument,
                         qt_t *sp)
{
    Fiber *self = home->current;
    reach_t reach = locals_reach(home);
    leave(home, self);
    self->interp.call = call;
    interp_save(home->ts, &self->interp);
    if (unlikely(reach))
        return fiber_land_with_care(self, block_with_locals(home, reach, 4, helper, argument, sp));
    return fiber_land_with_care(self, QT_BLOCK(helper, self, argument, sp));
}

PyObject *fiber_resume_from(interp_call_t call, Fiber *target, PyObject *value)
{
    if (likely(target->sp))
        return park(target->home, call, fiber_store_sp, target->home->sent = value, target->sp);
    fiber_release(target);
    return value;
}

PyObject *fiber_switch(Fiber *target, PyObject *value)
{
    if (fiber_is_plain_switch(target))
        return fiber_resume_plainly(INTERP_NO_CALL, fiber_hold(target), value);
    if (fiber_ready(target) == 0)
        return fiber_resume(fiber_hold(target), value);
    Py_XDECREF(value);
    return NULL;
}

/* Landing. */

/* For a fiber whose stack has just come to rest, or been given up. Runs no Python code. */
static inline void settle(Fiber *fiber)
{
    if (!fiber->sp) {
        fiber_retire(fiber, FIBER_DEAD);
        return;
    }
    if (unlikely((fiber->home->care | fiber->care) & (CARE_CHECKING | CARE_UNTRUSTED)) &&
        fiber->kind)
        seal_set(fiber);
    if (unlikely(fiber->care & CARE_FRESH) && fiber->kind->collectable)
        collector_show(fiber);
    fiber->care &= ~CARE_FRESH;
    if (unlikely(fiber->care & CARE_UNUSUAL))
        interp_hold_executor(&fiber->interp);
}

static __attribute__((noinline)) void restore_unusual(Home *home, Fiber *self)
{
    Fiber *keeper = tracing_keeper(self);
    interp_restore_tracing(home->ts, keeper->tracing);
    keeper->tracing = 0;
    if (keeper == home->main)
        home->care &= ~CARE_TRACING;
    if (self->care & CARE_UNUSUAL) {
        interp_restore_unusual(home->ts, &self->interp);
        *home->cxx = self->cxx;
    }
}

static __attribute__((noinline)) void see_off_visitor(Home *home)
{
    interp_save_unusual(home->ts, &home->visitor->interp);
    interp_end(home->ts, &home->visitor->interp);
    *home->cxx = (cxx_exceptions_t){0};
}

/* Python code runs only once the switch is complete. */
PyObject *fiber_land_with_care(Fiber *self, void *sent)
{
    Home *home = self->home;
    if (unlikely(home->visitor))
        see_off_visitor(home);
    if (unlikely((self->care | home->care) & (CARE_UNUSUAL | CARE_TRACING)))
        restore_unusual(home, self);
    Fiber *previous = fiber_land(home, self);
    home->care &= ~CARE_LANDING;
    self->care &= ~(CARE_SEALED | CARE_UNUSUAL | CARE_SURVEYED);
    if (likely(!home->visitor)) {
        settle(previous);
    } else {
        fiber_hold(self); /* for home->current, since nobody passed one on */
        if (interp_monitoring_changed())
            interp_update_code(list_parked_code, self);
    }
    if (unlikely(self->care & CARE_WATCHED))
        fiber_unwatch(self);
    if (!INTERP_HAS_GIL && unlikely(interp_is_unusual(home->ts)))
        interp_resume_sections(home->ts);

    PyObject *value = home->care & CARE_BARRED ? fiber_hooks.arrive(home, previous, sent) : sent;
    if (unlikely(interp_trace_object(home->ts)))
        coverage_follow(previous, self);
    if (unlikely(home->care & CARE_TRACED))
        value = fiber_hooks.trace(previous, self, value);
    if (fiber_has_ended(previous))
        fiber_let_go(previous);
    fiber_release(previous);
    if (unlikely(home->care & CARE_DOOMED))
        home_reap(home);
    return value;
}

/* Deciding whether a switch may happen. */

static void check_canary(Fiber *fiber)
{
    /* The neighbouring stack may be damaged, so nothing more can be trusted. */
    if (fiber->care & CARE_CANARY && qt_stack_overflowed(fiber->stack))
        qt_stack_report_overflow(fiber->stack);
}

int home_may_switch(Home *home)
{
    if (!(home->care & CARE_BARRED))
        return check_canary(home->current), 0;
    PyErr_Format(SwitchError, "cannot switch inside %s", home->bar);
    return -1;
}

static int refuse(Fiber *target)
{
    fiber_state_t state;
    unsigned long ident;
    {
        FIBER_ACCESS(target);
        state = target->state;
        ident = target->home->id ? target->home->ident : 0;
    }
    if (state == FIBER_BROKEN)
        return seal_raise(target);
    PyErr_Clear();
    if (state >= FIBER_DEAD || !ident) {
        PyErr_Format(SwitchError, "cannot switch to %R: it is dead%s", target,
                     ident ? "" : ", and its thread has exited");
        return -1;
    }
    PyObject *thread = call_glue("thread_name", "(k)", ident);
    if (thread)
        PyErr_Format(SwitchError, "cannot switch to %R: it belongs to thread %R", target, thread);
    Py_XDECREF(thread);
    return -1;
}

int fiber_ready(Fiber *target)
{
    Home *home = target->home;
    return home_is_here(home) && stack_may_park(home->current) < 0 ? -1
                                                                   : fiber_ready_target(target);
}

int fiber_ready_target(Fiber *target)
{
    Home *home = target->home;
    bool here = home_is_here(home);
    if (here && target->state == FIBER_NEW && !target->sp &&
        (fiber_prepare(target) < 0 || (target->care & CARE_CANARY && stack_warn() < 0)))
        return -1;
    if (!here || fiber_has_ended(target))
        return refuse(target);
    if (home_may_switch(home) < 0)
        return -1;
    if (unlikely(home->fence) && target != home->current && !home_fence_admits(home, target)) {
        PyErr_Format(SwitchError,
                     "cannot switch to %R: the garbage collector is waiting for %R to end; close "
                     "that one before dropping it",
                     target, home->fence);
        return -1;
    }
    return target->care & CARE_SEALED ? seal_verify(target) : 0;
}

/* A fiber's own stack. */

Fiber *fiber_heir(Home *home, Fiber *fiber, PyObject **result)
{
    for (;; fiber = fiber->parent) {
        if (unlikely(fiber->home != home))
            fiber = home->main;
        if (fiber_has_ended(fiber) || fiber_is_running(fiber))
            continue;
        /* The chain ends in a main fiber, which is parked and never sealed. */
        if ((fiber->sp || fiber_prepare(fiber) == 0) &&
            (!(fiber->care & CARE_SEALED) || seal_verify(fiber) == 0))
            return fiber;
        if (*result) /* to be dropped later, so that no Python code runs here */
            Py_XSETREF(home->current->args, *result);
        *result = NULL;
    }
}

/* A result that would leave the fence goes to whoever is waiting there. */
static Fiber *fenced_heir(Home *home, Fiber *heir, PyObject **result)
{
    Fiber *closer = home->fence->closer;
    if (closer && !home_fence_admits(home, heir))
        heir = fiber_heir(home, closer, result);
    if (!home_fence_admits(home, heir))
        home_set_fence(home, NULL);
    return heir;
}

static void end_interp_state(Fiber *self)
{
    check_canary(self);
    leave(self->home, self);
    interp_end(self->home->ts, &self->interp);
}

static void fiber_main(void *fiber, void *Py_UNUSED(t), qt_userf_t *Py_UNUSED(userf))
{
    Fiber *self = fiber;
    Home *home = self->home;
    interp_root_t root;
    fiber_start(self);
    interp_begin(home->ts, &self->interp, &root, stack_span(self).base,
                 self->stack ? self->stack->size : self->storage->size, self->frames,
                 self->stack ? STACK_SHARED + STACK_ANNEX : HEAP_FRAMES);
    self->first_value = fiber_land_with_care(self, home->sent);
    PyObject *result = self->first_value ? self->kind->run(self, self->first_value) : NULL;
    stack_prefetch_next(self, fiber_next_in_crowd(self));
    Py_CLEAR(self->first_value);
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    Py_CLEAR(self->kwargs);

    Fiber *chosen = self->kind->leave ? self->kind->leave(self, &result) : NULL;
    if (!result && PyErr_ExceptionMatches(FiberExit)) {
        PyErr_Clear();
        result = Py_NewRef(Py_None);
    }
    Fiber *next = chosen ? chosen : self->closer ? self->closer : self->parent;
    next = fiber_heir(home, next, &result);
    if (unlikely(home->fence))
        next = fenced_heir(home, next, &result);
    if (next != chosen) {
        fiber_hold(next);
        /* For fiber_let_go to drop, since that may run code. */
        self->function = chosen ? chosen->handle : NULL;
    }
    end_interp_state(self);
    QT_ABORT(fiber_store_sp, self, home->sent = result, next->sp);
}

int fiber_prepare(Fiber *fiber)
{
    if (!fiber->stack && !fiber->storage) {
        if (!(fiber->stack = stack_for_fiber(fiber)))
            return -1;
    }
    stack_span_t span = stack_span(fiber);
    if (fiber->stack) {
        fiber->frames = span.top;
        fiber->stack->owner = fiber;
        fiber->care |= fiber->stack->guard == QT_GUARD_CANARY ? CARE_CANARY : 0;
    } else if (!(fiber->frames = PyMem_RawMalloc(HEAP_FRAMES))) {
        PyErr_NoMemory();
        return -1;
    }
    fiber_enlist(fiber);
    fiber->top = (uintptr_t)span.top;
    fiber->sp = QT_ARGS(QT_SP(span.base, span.top - span.base), fiber, NULL, NULL, fiber_main);
    if (!fiber->stack)
        fiber->care |= CARE_UNTRUSTED;
    if (!fiber->stack || fiber->home->care & CARE_CHECKING)
        seal_set(fiber);
    return 0;
}

/* Visitors. */

PyObject *fiber_park_for_visitor(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp)
{
    return park(home, INTERP_NO_CALL, arrive, argument, sp);
}

void fiber_end_for_visitor(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp)
{
    end_interp_state(home->current);
    QT_ABORT(arrive, home->current, argument, sp);
}

void home_admit(Home *home, qt_t *old, visitor_t *visitor, char *base, size_t size)
{
    Fiber *previous = home->current;
    previous->sp = old;
    visitor->interp = (interp_fiber_t){0};
    interp_begin(home->ts, &visitor->interp, &visitor->root, base, size, visitor->frames,
                 sizeof visitor->frames);
    interp_restore(home->ts, &visitor->interp);
    home->visitor = visitor;
    settle(previous);
}
