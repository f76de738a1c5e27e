/* The switch between fibers. The fast path is here, for each layer to inline in its own method.
 *
 * A fiber saves its interpreter state before it leaves and restores it after it lands. So the two
 * halves are independent, and code that knows nothing of Python can run in between. */
#ifndef QT_PYTHON_SWITCH_H
#define QT_PYTHON_SWITCH_H

#include "python/core/fiber.h"

#define FAST_PATH static inline __attribute__((always_inline))

/* Whether `target` is parked on this OS thread, and a switch to it needs no check. */
FAST_PATH bool fiber_is_plain_switch(const Fiber *target)
{
    const Home *home = target->home;
    return home_is_here(home) && target->sp &&
           !(target->state | target->care | home->care | home->current->care);
}

int fiber_ready_with_care(Fiber *target);

/* Raises unless a switch to `target` is allowed. After that, fiber_resume cannot be refused until
 * Python code runs. This itself may run some, for a new fiber. */
FAST_PATH int fiber_ready(Fiber *target)
{
    return likely(fiber_is_plain_switch(target)) ? 0 : fiber_ready_with_care(target);
}

PyObject *fiber_land_with_care(Home *home, Fiber *self, void *raw);

/* Makes `self`, which has its interpreter state back, the current fiber. Returns what it was sent.
 */
FAST_PATH PyObject *fiber_land(Home *home, Fiber *self, void *raw)
{
    Fiber *previous = home->current;
    self->sp = NULL;
    self->ticket = NULL;
    if (unlikely(home->care | self->care | previous->care || !previous->sp ||
                 interp_monitoring_changed() || interp_executor_changed(&previous->interp)))
        return fiber_land_with_care(home, self, raw);
    PyObject *value = home->value;
    home->current = self;
    Py_DECREF(previous->handle);
    return value;
}

/* Parks the running fiber. helper(old, fiber, argument) runs at `sp`, and must store `old`. */
FAST_PATH PyObject *fiber_park(Home *home, qt_helper_t *helper, void *argument, qt_t *sp)
{
    Fiber *self = home->current;
    struct cxx_exceptions cxx = *home->cxx;
    interp_save(home->ts, &self->interp);

    void *raw = QT_BLOCK(helper, self, argument, sp);

    if (unlikely(home->visitor))
        interp_end(home->ts, &home->visitor->interp);
    interp_restore(home->ts, &self->interp);
    *home->cxx = cxx;
    return fiber_land(home, self, raw);
}

static inline void *fiber_store_sp(qt_t *old, void *fiber, void *Py_UNUSED(unused))
{
    ((Fiber *)fiber)->sp = old;
    return NULL;
}

/* Parks the running fiber in `call`, and resumes or starts `target`, which is ready and is another.
 * That one's own call returns `value`. Steals the value and a hold on the target, and returns the
 * value that comes back. */
FAST_PATH PyObject *fiber_resume_from(interp_call_t call, Fiber *target, PyObject *value)
{
    Home *home = target->home;
    home->value = value;
    home->current->interp.call = call;
    return fiber_park(home, fiber_store_sp, NULL, target->sp);
}

/* The same out of line, and `target` may be the running fiber. */
PyObject *fiber_resume(Fiber *target, PyObject *value);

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
