/* The switch between fibers, and a fiber's life on its own stack.
 *
 * A fiber saves its interpreter state before it leaves and restores it after it lands. So the two
 * halves are independent, and C threads that know nothing of Python can run in between. */
#include "python/core/fiber.h"

#include "python/greenlet/greenlet.h"
#include "python/core/calls.h"
#include "python/ops/native.h"
#include "python/ops/ops.h"
#include "python/core/seal.h"
#include "python/core/stack.h"

/* For a fiber on a buffer, which has no annex. */
#define HEAP_FRAMES ((size_t)16 << 10)

/* Landing. */

static int note_stale_code(Fiber *fiber, void *Py_UNUSED(arg))
{
    if (fiber_is_readable(fiber))
        interp_note_stale_code(&fiber->interp);
    return 0;
}

void fiber_left(Fiber *fiber, qt_t *old)
{
    fiber->sp = old;
    if (!old)
        fiber_retire(fiber, FIBER_DEAD);
    else if (fiber->kind && (fiber->home->care | fiber->care) & (CARE_CHECKING | CARE_UNTRUSTED))
        seal_set(fiber);
}

/* Everything that a landing may have to do. Python code runs only once the switch is complete. */
static __attribute__((noinline)) PyObject *land_with_care(Home *home, Fiber *self, Fiber *previous,
                                                          void *c_result)
{
    bool from_c = home->care & CARE_NATIVE;
    PyObject *value = home->value;
    PyObject *previous_face = previous->face;
    self->care &= ~CARE_SEALED;
    if (from_c)
        Py_INCREF(self); /* for home->current, since no fiber_resume passed one on */
    else
        fiber_left(previous, previous->sp);
    if (self->care & CARE_EXPOSED)
        native_unexpose(self);
    if (interp_monitoring_changed()) {
        interp_note_stale_code(&self->interp);
        each_fiber(note_stale_code, NULL);
        interp_update_stale_code();
    }

    if (from_c)
        value = native_return(home, c_result);
    else if (home->care & CARE_HELPER)
        value = ops_run_helper(home, previous, value);
    if (home->care & CARE_TRACED)
        value = greenlet_trace(previous, self, value);
    if (fiber_has_ended(previous))
        fiber_let_go(previous);
    Py_XDECREF(previous_face);
    Py_DECREF(previous);
    if (home->care & CARE_DOOMED)
        home_reap(home);
    return value;
}

/* Makes `self`, whose interpreter state is back, the current fiber. Returns what it was sent. */
static inline PyObject *land(Home *home, Fiber *self, void *c_result)
{
    Fiber *previous = home->current;
    home->current = self;
    self->state = FIBER_RUNNING;
    self->ticket = NULL;
    Py_XINCREF(fiber_face(self));
    if (unlikely(home->care | self->care | previous->care || !previous->sp ||
                 interp_monitoring_changed()))
        return land_with_care(home, self, previous, c_result);
    PyObject *value = home->value;
    Py_XDECREF(previous->face);
    Py_DECREF(previous);
    return value;
}

/* Leaving. */

static void *store_sp(qt_t *old, void *fiber, void *Py_UNUSED(unused))
{
    ((Fiber *)fiber)->sp = old;
    return NULL;
}

static inline __attribute__((always_inline)) PyObject *park(Home *home, qt_helper_t *helper,
                                                            void *argument, qt_t *sp)
{
    Fiber *self = home->current;
    interp_saved_t saved;
    struct cxx_exceptions cxx = *home->cxx;
    interp_save(home->ts, &self->interp, &saved);
    self->state = FIBER_PARKED;

    void *c_result = QT_BLOCK(helper, self, argument, sp);

    if (unlikely(home->care & CARE_NATIVE))
        native_leave(home);
    interp_restore(home->ts, &self->interp, &saved);
    *home->cxx = cxx;
    return land(home, self, c_result);
}

static inline __attribute__((always_inline)) PyObject *
resume(Fiber *target, PyObject *value, PyObject *const *args, Py_ssize_t nargs)
{
    Home *home = target->home;
    home->value = value;
    home->current->interp.args = args;
    home->current->interp.nargs = (int)nargs;
    return park(home, store_sp, NULL, target->sp);
}

PyObject *fiber_resume(Fiber *target, PyObject *value, PyObject *const *args, Py_ssize_t nargs)
{
    if (likely(target->state != FIBER_RUNNING))
        return resume(target, value, args, nargs);
    Py_DECREF(target);
    return value;
}

PyObject *fiber_park_for_c(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp)
{
    home->current->interp.args = NULL;
    return park(home, arrive, argument, sp);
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
    if (home->care & CARE_HELPER)
        PyErr_SetString(SwitchError, "cannot switch inside a helper: let it return first");
    else if (home->care & CARE_NATIVE)
        PyErr_SetString(SwitchError, "cannot switch inside a callback from a C thread");
    else
        return check_canary(home->current), 0;
    return -1;
}

static int refuse(Fiber *target)
{
    if (target->state == FIBER_BROKEN)
        return seal_raise(target);
    PyErr_Clear();
    if (fiber_has_ended(target)) {
        PyErr_Format(SwitchError, "cannot switch to %R: it is dead%s", target,
                     target->home->id ? "" : ", and its thread has exited");
        return -1;
    }
    PyObject *thread = call_glue("thread_name", "(k)", target->home->ident);
    if (thread)
        PyErr_Format(SwitchError, "cannot switch to %R: it belongs to thread %R", target, thread);
    Py_XDECREF(thread);
    return -1;
}

int fiber_ready(Fiber *target)
{
    bool here = home_is_here(target->home);
    if (here && target->state == FIBER_NEW && !target->sp &&
        (fiber_prepare(target) < 0 || (target->care & CARE_CANARY && stack_warn() < 0)))
        return -1;
    if (!here || fiber_has_ended(target))
        return refuse(target);
    if (home_may_switch(target->home) < 0)
        return -1;
    return target->care & CARE_SEALED ? seal_verify(target) : 0;
}

PyObject *fiber_switch(Fiber *target, PyObject *value)
{
    if (!fiber_is_plain_switch(target) && fiber_ready(target) < 0) {
        Py_XDECREF(value);
        return NULL;
    }
    return fiber_resume((Fiber *)Py_NewRef(target), value, NULL, 0);
}

/* Gets a new qt.Fiber ready, and stores the arguments for its function. */
static int ready_with_arguments(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                                PyObject *kwnames)
{
    PyObject *positional = PyTuple_New(nargs);
    PyObject *keywords = positional && kwnames ? PyDict_New() : NULL;
    int status = positional && (keywords || !kwnames) ? 0 : -1;
    for (Py_ssize_t i = 0; status == 0 && i < nargs; i++)
        PyTuple_SET_ITEM(positional, i, Py_NewRef(args[i]));
    for (Py_ssize_t i = 0; status == 0 && kwnames && i < PyTuple_GET_SIZE(kwnames); i++)
        status = PyDict_SetItem(keywords, PyTuple_GET_ITEM(kwnames, i), args[nargs + i]);
    if (status == 0 && (status = fiber_ready(self)) == 0 && self->state != FIBER_NEW) {
        PyErr_Format(SwitchError, "cannot start %R: a finalizer has just started it", self);
        status = -1;
    }
    if (status < 0) {
        Py_XDECREF(positional);
        Py_XDECREF(keywords);
        return -1;
    }
    self->args = positional;
    self->kwargs = keywords;
    return 0;
}

static __attribute__((noinline)) int ready_for_method(Fiber *self, PyObject *const *args,
                                                      Py_ssize_t nargs, PyObject *kwnames)
{
    if (self->state == FIBER_NEW && self->kind == &fiber_plain_kind)
        return ready_with_arguments(self, args, nargs, kwnames);
    if (fiber_ready(self) < 0)
        return -1;
    if (nargs <= 1 && !(kwnames && PyTuple_GET_SIZE(kwnames)))
        return 0;
    PyErr_Format(PyExc_TypeError,
                 "%R has started, so switch() takes one value at most, by position", self);
    return -1;
}

PyObject *fiber_switch_method(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames)
{
    Py_ssize_t total = nargs;
    if (unlikely(!fiber_is_plain_switch(self) || nargs > 1 || kwnames)) {
        if (ready_for_method(self, args, nargs, kwnames) < 0)
            return NULL;
        if (self->state == FIBER_RUNNING)
            return Py_NewRef(nargs ? args[0] : Py_None);
        total += kwnames ? PyTuple_GET_SIZE(kwnames) : 0;
    }
    return resume((Fiber *)Py_NewRef(self), Py_NewRef(nargs ? args[0] : Py_None), args, total);
}

PyObject *greenlet_switch_method(Greenlet *self, PyObject *const *args, Py_ssize_t nargs,
                                 PyObject *kwnames)
{
    Fiber *target = self->fiber;
    if (unlikely(!fiber_is_plain_switch(target) || nargs > 1 || kwnames))
        return greenlet_switch_vector(self, args, nargs, kwnames);
    /* The arguments let fiber_discard free the caller's operands, which greenlet does from 3.15. */
    return resume((Fiber *)Py_NewRef(target), Py_NewRef(nargs ? args[0] : greenlet_no_args),
                  PY_FROM(15) ? args : NULL, nargs);
}

/* A fiber's life. */

Fiber *fiber_heir(Home *home, Fiber *fiber, PyObject **result)
{
    for (;; fiber = fiber->parent) {
        if (unlikely(fiber->home != home))
            fiber = home->main;
        if (fiber_has_ended(fiber) || fiber->state == FIBER_RUNNING)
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

static void end_interp_state(Fiber *self)
{
    check_canary(self);
    interp_end(self->home->ts, &self->interp);
}

void fiber_end_for_c(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp)
{
    end_interp_state(home->current);
    QT_ABORT(arrive, home->current, argument, sp);
}

static void fiber_main(void *fiber, void *Py_UNUSED(t), qt_userf_t *Py_UNUSED(userf))
{
    Fiber *self = fiber;
    Home *home = self->home;
    interp_root_t root;
    stack_span_t span = stack_span(self);
    if (unlikely(home->care & CARE_NATIVE))
        native_leave(home);
    size_t size = self->stack ? self->stack->size : self->storage->size;
    interp_begin(home->ts, &self->interp, &root, span.base, size, self->frames,
                 self->stack ? STACK_SHARED + STACK_ANNEX : HEAP_FRAMES);
    *home->cxx = (struct cxx_exceptions){0};
    /* The collector finalizes an object only once, so it would not unwind this one. */
    if (unlikely(PyObject_GC_IsFinalized((PyObject *)self)))
        fiber_pin(self);

    self->first_value = land(home, self, NULL);
    PyObject *result = self->first_value ? self->kind->run(self, self->first_value) : NULL;
    Py_CLEAR(self->first_value);
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    Py_CLEAR(self->kwargs);

    Fiber *chosen = self->kind->leave ? self->kind->leave(self, &result) : NULL;
    if (!result && PyErr_ExceptionMatches(FiberExit)) {
        PyErr_Clear();
        result = Py_NewRef(Py_None);
    }
    Fiber *next = fiber_heir(home,
                             chosen         ? chosen
                             : self->closer ? self->closer
                                            : self->parent,
                             &result);
    if (next != chosen) {
        Py_INCREF(next);
        self->function = (PyObject *)chosen; /* for fiber_let_go to drop, since that may run code */
    }
    home->value = result;
    end_interp_state(self);
    QT_ABORT(store_sp, self, NULL, next->sp);
}

int fiber_prepare(Fiber *fiber)
{
    if (!fiber->stack && !fiber->storage) {
        size_t size = fiber->stack_size ? fiber->stack_size : qt_stack_default_size();
        if (!(fiber->stack = stack_allocate(Py_MAX(size, INTERP_MIN_STACK))))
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
    if (fiber->kind == &greenlet_kind) /* which is on no thread's list until now */
        qt_list_push_back(&fiber->home->fibers, &fiber->link);
    fiber->sp = QT_ARGS(QT_SP(span.base, span.top - span.base), fiber, NULL, NULL, fiber_main);
    if (!fiber->stack)
        fiber->care |= CARE_UNTRUSTED;
    if (!fiber->stack || fiber->home->care & CARE_CHECKING)
        seal_set(fiber);
    return 0;
}
