/* Where a greenlet's switches, results and exceptions go. */
#include "python/greenlet/greenlet.h"

#include "python/core/calls.h"

PyObject *GreenletError, *GreenletExit, *greenlet_no_args, *greenlet_run_name;

static bool is_unstarted(const Fiber *fiber)
{
    return fiber->state == FIBER_NEW && fiber->kind == &greenlet_kind;
}

Home *greenlet_home(const Fiber *fiber)
{
    while (greenlet_can_move(fiber))
        fiber = fiber->parent;
    return fiber->home;
}

/* Moves a greenlet that has not started, and such ancestors, if that brings them to this thread.
 * Otherwise gives the thread that it belongs to, or 0 if that has exited. */
static bool bring_here(Fiber *fiber, unsigned long *ident)
{
    const Fiber *tied = fiber;
    while (home_is_here(tied->home) && greenlet_can_move(tied))
        tied = tied->parent;
    if (likely(home_is_here(tied->home)))
        return true;
    INTERP_STOP_OTHERS();
    Home *home = greenlet_home(fiber);
    *ident = home->id ? home->ident : 0;
    for (; home_is_here(home) && greenlet_can_move(fiber); fiber = fiber->parent) {
        interp_add(&home->users, 1);
        home_release(fiber->home);
        fiber->home = home;
    }
    return home_is_here(home);
}

/* After this the caller has access to it, until Python code runs. */
static int check_thread(Fiber *fiber)
{
    unsigned long ident;
    if (likely(bring_here(fiber, &ident)))
        return 0;
    if (!ident)
        PyErr_SetString(GreenletError,
                        "cannot switch to a different thread (which happens to have exited)");
    else
        PyErr_Format(
            GreenletError,
            "Cannot switch to a different thread. Current: thread %lu. Expected: thread %lu",
            PyThread_get_thread_ident(), ident);
    return -1;
}

/* Starting. */

static PyObject *look_up_run(Fiber *fiber)
{
    if (fiber->function && (!fiber->face || Py_IS_TYPE(fiber->face, &Greenlet_Type)))
        return Py_NewRef(fiber->function);
    PyObject *face = greenlet_of(fiber);
    if (!face)
        return NULL;
    PyObject *run = PyObject_GetAttr(face, greenlet_run_name);
    Py_DECREF(face);
    return run;
}

/* Gets an unstarted greenlet ready to be resumed, with `run` as the value if `run` is not null and
 * else with an exception. This runs Python code, which may start it: the caller must look. */
static int ready_to_start(Fiber *fiber, PyObject **run)
{
    PyObject *found = look_up_run(fiber);
    if (!found)
        return -1;
    if (!run)
        Py_CLEAR(found);
    int status = check_thread(fiber);
    if (status == 0 && is_unstarted(fiber))
        status = fiber_ready(fiber);
    if (run && status == 0 && is_unstarted(fiber))
        *run = found;
    else
        Py_XDECREF(found);
    return status;
}

static PyObject *run_greenlet(Fiber *self, PyObject *value)
{
    if (self->args) {
        Py_CLEAR(self->function);
        return PyObject_Call(value, self->args, self->kwargs);
    }
    /* It was started as a fiber, with one value. */
    PyObject *run = look_up_run(self);
    PyObject *result = run ? PyObject_CallOneArg(run, value) : NULL;
    Py_XDECREF(run);
    return result;
}

/* Ending. */

/* Turns a child's result into the value that starts `heir`. On failure the error replaces it. */
static int start_with_result(Fiber *heir, PyObject **result, bool exited)
{
    PyObject *exception = interp_take_error();
    PyObject *args = *result ? PyTuple_Pack(exited ? 0 : 1, *result) : NULL;
    PyObject *run = NULL;
    if ((*result && !args) || ready_to_start(heir, args ? &run : NULL) < 0) {
        Py_XDECREF(exception);
        Py_XDECREF(args);
        Py_CLEAR(*result);
        return -1;
    }
    if (run) {
        heir->args = args;
        Py_SETREF(*result, run); /* which frees nothing */
    } else {
        Py_XDECREF(args);
    }
    interp_put_error(exception);
    return 0;
}

/* For one of another thread that has started, the core finds a substitute. */
static bool can_inherit(Fiber *heir, PyObject **result, bool exited)
{
    unsigned long ident;
    if (!home_is_here(heir->home) && !bring_here(heir, &ident))
        return true;
    if (is_unstarted(heir) && start_with_result(heir, result, exited) < 0)
        return false;
    return !heir->parent || !fiber_has_ended(heir);
}

static Fiber *leave_greenlet(Fiber *self, PyObject **result)
{
    /* GreenletExit is not an error. A parent gets it as a value, or starts with no arguments. */
    bool exited = !*result && PyErr_ExceptionMatches(GreenletExit);
    if (exited) {
        *result = interp_take_error();
        self->kwargs = Py_NewRef(*result); /* for fiber_let_go to drop, since that may run code */
    }
    if (self->closer)
        return NULL;
    Fiber *heir = fiber_take_parent(self);
    while (!can_inherit(heir, result, exited))
        fiber_replace(&heir, fiber_take_parent(heir));
    return heir;
}

/* One that goes on is kept only if it has found no owner. It is unwound each time that it loses
 * one. */
static bool dismiss_greenlet(Fiber *self)
{
    if (interp_is_finalizing())
        return true;
    PyObject *value = fiber_interrupt(self, GreenletExit);
    if (!value)
        PyErr_WriteUnraisable(self->handle);
    Py_XDECREF(value);
    bool ownerless = !fiber_has_ended(self) && Py_REFCNT(self->handle) == 1;
    if (ownerless)
        PySys_FormatStderr("GreenletExit did not kill %R\n", self->handle);
    return ownerless;
}

const fiber_kind_t greenlet_kind = {
    .run = run_greenlet,
    .leave = leave_greenlet,
    .dismiss = dismiss_greenlet,
    .is_root = !PY_FROM(15), /* see greenlet_is_gc */
    .shares_tracing = true,
};

/* Switching. */

/* The greenlet or its nearest living ancestor, ready to resume, as a hold. If that is an
 * unstarted greenlet, `run` is as for ready_to_start. */
static Fiber *find_target(Greenlet *self, PyObject **run)
{
    Fiber *fiber = fiber_take(self->fiber);
    while (check_thread(fiber) == 0) {
        if (fiber_has_ended(fiber)) {
            fiber_replace(&fiber, fiber_take_parent(fiber));
        } else if (is_unstarted(fiber)) {
            if (ready_to_start(fiber, run) < 0)
                break;
            if (is_unstarted(fiber))
                return fiber;
        } else if (fiber_ready(fiber) == 0) {
            return fiber;
        } else {
            break;
        }
    }
    fiber_release(fiber);
    return NULL;
}

/* Steals both. */
static PyObject *deliver(interp_call_t call, Fiber *target, PyObject *value)
{
    if (unlikely(fiber_is_running(target) && target->home->tracer)) {
        value = greenlet_trace(target, target, value);
        fiber_release(target);
        return value;
    }
    return fiber_resume_from(call, target, value);
}

/* What a parked greenlet's switch() returns, when it is resumed with these arguments. */
static PyObject *as_value(PyObject *args, PyObject *kwargs)
{
    Py_ssize_t count = PyTuple_GET_SIZE(args);
    if (kwargs && PyDict_GET_SIZE(kwargs))
        return count ? PyTuple_Pack(2, args, kwargs) : Py_NewRef(kwargs);
    return Py_NewRef(count == 1 ? PyTuple_GET_ITEM(args, 0) : args);
}

/* Resumes a greenlet with `value`, or starts one with the arguments. Steals all three, so that a
 * parked greenlet's C frames hold nothing. */
static PyObject *send_to(interp_call_t call, Greenlet *self, PyObject *value, PyObject *args,
                         PyObject *kwargs)
{
    PyObject *run = NULL;
    Fiber *target = find_target(self, &run);
    if (target && run) {
        target->args = args;
        target->kwargs = kwargs;
        Py_SETREF(value, run); /* which runs no code, since the caller holds all that it does */
    } else {
        Py_XDECREF(args);
        Py_XDECREF(kwargs);
    }
    if (target)
        return deliver(call, target, value);
    Py_DECREF(value);
    return NULL;
}

PyObject *greenlet_switch(Greenlet *self, PyObject *args, PyObject *kwargs)
{
    PyObject *value = as_value(args, kwargs);
    if (value && fiber_is_plain_switch(self->fiber))
        return fiber_resume_plainly(INTERP_NO_CALL, fiber_hold(self->fiber), value);
    return value ? send_to(INTERP_NO_CALL, self, value, Py_NewRef(args), Py_XNewRef(kwargs)) : NULL;
}

static __attribute__((noinline)) PyObject *switch_with_care(Greenlet *self, PyObject *const *args,
                                                            Py_ssize_t nargs, PyObject *kwnames)
{
    interp_call_t call = interp_call(METHOD(greenlet_switch_method), args, nargs, kwnames);
    PyObject *positional, *keywords;
    if (pack_arguments(args, nargs, kwnames, &positional, &keywords) < 0)
        return NULL;
    PyObject *value = as_value(positional, keywords);
    if (value)
        return send_to(call, self, value, positional, keywords);
    Py_DECREF(positional);
    Py_XDECREF(keywords);
    return NULL;
}

PyObject *greenlet_switch_method(Greenlet *self, PyObject *const *args, Py_ssize_t nargs,
                                 PyObject *kwnames)
{
    Fiber *target = self->fiber;
    if (unlikely((size_t)nargs > 1 || kwnames || !fiber_is_plain_switch(target)))
        return switch_with_care(self, args, nargs, kwnames);
    return fiber_resume_plainly(interp_call(METHOD(greenlet_switch_method), args, nargs, NULL),
                                fiber_hold(target), Py_NewRef(nargs ? args[0] : greenlet_no_args));
}

static PyObject *make_exception(PyObject *type, PyObject *value, PyObject *traceback)
{
    traceback = traceback == Py_None ? NULL : traceback;
    if (traceback && !PyTraceBack_Check(traceback))
        return PyErr_Format(PyExc_TypeError, "throw() third argument must be a traceback object");
    if (PyExceptionInstance_Check(type)) {
        if (value && value != Py_None)
            return PyErr_Format(PyExc_TypeError,
                                "instance exception may not have a separate value");
        value = type;
        type = PyExceptionInstance_Class(value);
    } else if (!PyExceptionClass_Check(type)) {
        return PyErr_Format(PyExc_TypeError, "exceptions must be classes, or instances, not %.100s",
                            Py_TYPE(type)->tp_name);
    }
    /* An instance's earlier traceback is left to PyErr_Restore, which on 3.11 would not look. */
    if (!PY_FROM(12) && !traceback && value && PyExceptionInstance_Check(value))
        PyException_SetTraceback(value, Py_None);
    PyErr_Restore(Py_NewRef(type), Py_XNewRef(value), Py_XNewRef(traceback));
    return interp_take_error();
}

PyObject *greenlet_throw(Greenlet *self, PyObject *type, PyObject *value, PyObject *traceback)
{
    PyObject *exception = make_exception(type ? type : GreenletExit, value, traceback);
    if (!exception)
        return NULL;
    PyObject *result;
    Fiber *target;
    if (fiber_public_state(self->fiber) == PUBLIC_DEAD &&
        PyErr_GivenExceptionMatches(exception, GreenletExit)) {
        result =
            send_to(INTERP_NO_CALL, self, Py_NewRef(exception), Py_NewRef(greenlet_no_args), NULL);
    } else if ((target = find_target(self, NULL))) {
        interp_put_error(exception);
        return deliver(INTERP_NO_CALL, target, NULL);
    } else {
        result = NULL;
    }
    Py_DECREF(exception);
    return result;
}
