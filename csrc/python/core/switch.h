/* The switch between fibers. The fast path is here, for each layer to inline in its own method.
 *
 * A fiber saves its interpreter state before it leaves and restores it after it lands. So the two
 * halves are independent, and code that knows nothing of Python can run in between. */
#ifndef QT_PYTHON_SWITCH_H
#define QT_PYTHON_SWITCH_H

#include "python/core/locals.h"
#include "python/core/stack.h"

/* For a fiber of this OS thread: whether it is parked, and a switch to it has nothing rare to do.
 */
FAST_PATH bool fiber_needs_no_care(const Fiber *target)
{
    Home *home = target->home;
    uintptr_t care = target->state | target->care | home->care | home->current->care;
    return likely(!(care | (uintptr_t)home->cxx->caught | (uintptr_t)interp_trace_object(home->ts) |
                    home->cxx->uncaught)) &&
           likely(target->sp) && likely(!interp_is_unusual(home->ts)) &&
           likely(!interp_monitoring_changed()) && likely(!interp_is_frozen(home->anchor)) &&
           likely(!locals_may_be_owned(home));
}

/* Among this many fibers, a stack has usually left the cache by the time that it is resumed. */
enum { COLD_CROWD = 8 * QT_CROWD };

FAST_PATH bool fiber_is_plain_switch(const Fiber *target)
{
    PyThreadState *ts = PyThreadState_Get();
    if (unlikely(target->home->id != ts->id))
        return false;
    if (unlikely(atomic_load_explicit(&target->home->users, memory_order_relaxed) > COLD_CROWD) &&
        target->kind && target->sp)
        stack_prefetch((uintptr_t)target->sp, target->top);
    return fiber_needs_no_care(target);
}

static inline void *fiber_store_sp(qt_t *old, void *fiber, void *value)
{
    ((Fiber *)fiber)->sp = old;
    return value;
}

/* For a fiber that is back on its stack. Returns the fiber that was current, and the hold on it. */
FAST_PATH Fiber *fiber_land(Home *home, Fiber *self)
{
    Fiber *previous = home->current;
    home->current = self;
    self->sp = NULL;
    self->ticket = NULL;
    interp_restore(home->ts, &self->interp);
    return previous;
}

PyObject *fiber_land_with_care(Fiber *self, void *sent);

/* Parks the running fiber in `call`, and resumes `target`, which needs no care. That one's own call
 * returns `value`. Steals the value and a hold on the target, and returns the value that comes
 * back.
 */
FAST_PATH PyObject *fiber_resume_plainly(interp_call_t call, Fiber *target, PyObject *value)
{
    Fiber *self = target->home->current;
    self->interp.call = call;
    interp_save(target->home->ts, &self->interp);

    value = QT_BLOCK(fiber_store_sp, self, value, target->sp);

    if (unlikely(self->home->care))
        return fiber_land_with_care(self, value);
    Py_DECREF(fiber_land(self->home, self)->handle);
    return value;
}

/* Raises unless a switch to `target`, which may be any fiber, is allowed. After that, resuming it
 * cannot be refused until Python code runs. This itself may run some, for a new fiber. */
int fiber_ready(Fiber *target);

/* The same without stack_may_park, for a switch that the running fiber can no longer call off. */
int fiber_ready_target(Fiber *target);

/* Like fiber_resume_plainly, for any target that is ready. It may be new, or the running fiber. */
PyObject *fiber_resume_from(interp_call_t call, Fiber *target, PyObject *value);

static inline PyObject *fiber_resume(Fiber *target, PyObject *value)
{
    return fiber_resume_from(INTERP_NO_CALL, target, value);
}

/* fiber_ready and fiber_resume. Steals the value alone. */
PyObject *fiber_switch(Fiber *target, PyObject *value);

/* Raises SwitchError if the running code may not switch at all. */
int home_may_switch(Home *home);

/* Builds a new fiber's first frame, allocating its stack if it has none. */
int fiber_prepare(Fiber *fiber);

/* `fiber` or its nearest ancestor that can take a result in `home`, ready to resume. Borrowed. */
Fiber *fiber_heir(Home *home, Fiber *fiber, PyObject **result);

/* Leaving for a visitor, which may later resume any fiber by its sp. Like fiber_resume and the end
 * of a fiber. `arrive` runs at `sp` as arrive(old, fiber, argument). It must call home_admit first,
 * with the visitor's stack, and leave the home barred. */
PyObject *fiber_park_for_visitor(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp);
_Noreturn void fiber_end_for_visitor(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp);
void home_admit(Home *home, qt_t *old, visitor_t *visitor, char *base, size_t size);

static inline void fiber_unwatch(Fiber *fiber)
{
    fiber->care &= ~CARE_WATCHED;
    fiber_hooks.unwatch(fiber);
}

#endif
