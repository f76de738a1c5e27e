/* Where a greenlet's switches, results and exceptions go. */
#include "python/greenlet/greenlet.h"

PyObject *GreenletError, *GreenletExit, *greenlet_no_args;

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

static int check_thread(const Fiber *fiber)
{
    Home *home = greenlet_home(fiber);
    if (likely(home_is_here(home)))
        return 0;
    if (!home->id)
        PyErr_SetString(GreenletError,
                        "cannot switch to a different thread (which happens to have exited)");
    else
        PyErr_Format(
            GreenletError,
            "Cannot switch to a different thread. Current: thread %lu. Expected: thread %lu",
            PyThread_get_thread_ident(), home->ident);
    return -1;
}

/* Starting. */

static PyObject *look_up_run(Fiber *fiber)
{
    static PyObject *name;
    PyObject *face = fiber_face(fiber);
    if (fiber->function && (!face || Py_IS_TYPE(face, &Greenlet_Type)))
        return Py_NewRef(fiber->function);
    if (!name && !(name = PyUnicode_InternFromString("run")))
        return NULL;
    face = Py_NewRef(face ? face : Py_None);
    PyObject *run = PyObject_GetAttr(face, name);
    Py_DECREF(face);
    return run;
}

static void move_home(Fiber *fiber, Home *home)
{
    home->users++;
    home_release(fiber->home);
    fiber->home = home;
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
    if (status == 0 && is_unstarted(fiber)) {
        move_home(fiber, greenlet_home(fiber));
        status = fiber_ready(fiber);
    }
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
    Fiber *heir = (Fiber *)Py_NewRef(self->parent);
    while (heir->parent && (fiber_has_ended(heir) ||
                            (is_unstarted(heir) && (start_with_result(heir, result, exited) < 0 ||
                                                    fiber_has_ended(heir)))))
        Py_SETREF(heir, (Fiber *)Py_NewRef(heir->parent));
    return heir;
}

void greenlet_kill(Fiber *fiber)
{
    PyObject *face = fiber->face;
    PyObject *in_flight = interp_take_error();
    PyObject *value = fiber_interrupt(fiber, GreenletExit);
    if (!value)
        PyErr_WriteUnraisable(face);
    Py_XDECREF(value);
    if (face && !fiber_has_ended(fiber) && Py_REFCNT(face) == 1) {
        greenlet_keep(fiber);
        PySys_FormatStderr("GreenletExit did not kill %R\n", face);
    }
    interp_put_error(in_flight);
}

/* A greenlet that was dropped on another thread has waited for this in its fiber's keeping, and a
 * weak reference may have found it a new owner since. */
static void unwind_greenlet(Fiber *self)
{
    if (interp_is_finalizing())
        return;
    bool kept = self->owns_face;
    PyObject *face = kept ? self->face : Py_XNewRef(fiber_face(self));
    self->owns_face = false;
    if (!kept || Py_REFCNT(face) == 1)
        greenlet_kill(self);
    Py_XDECREF(face);
}

const fiber_kind_t greenlet_kind = {
    .run = run_greenlet,
    .leave = leave_greenlet,
    .unwind = unwind_greenlet,
};

/* Tracing. */

PyObject *greenlet_swap_tracer(Home *home, PyObject *tracer)
{
    PyObject *old = home->tracer;
    home->tracer = tracer;
    home->care = tracer ? home->care | CARE_TRACED : home->care & ~CARE_TRACED;
    return old;
}

PyObject *greenlet_trace(Fiber *origin, Fiber *target, PyObject *value)
{
    Home *home = target->home;
    PyObject *tracer = Py_NewRef(home->tracer);
    PyObject *exception = interp_take_error();
    PyThreadState_EnterTracing(home->ts);
    PyObject *from = greenlet_of(origin);
    PyObject *to = from ? greenlet_of(target) : NULL;
    PyObject *outcome =
        to ? PyObject_CallFunction(tracer, "s(OO)", value ? "switch" : "throw", from, to) : NULL;
    PyThreadState_LeaveTracing(home->ts);
    if (outcome) {
        Py_DECREF(outcome);
        interp_put_error(exception);
    } else {
        Py_XDECREF(greenlet_swap_tracer(home, NULL));
        Py_XDECREF(exception);
        Py_CLEAR(value);
    }
    Py_XDECREF(to);
    Py_XDECREF(from);
    Py_DECREF(tracer);
    return value;
}

/* Switching. */

/* The greenlet or its nearest living ancestor, ready to resume, as a new reference. If that is an
 * unstarted greenlet, `run` is as for ready_to_start. */
static Fiber *find_target(Greenlet *self, PyObject **run)
{
    Fiber *fiber = (Fiber *)Py_NewRef(self->fiber);
    while (check_thread(fiber) == 0) {
        if (fiber_has_ended(fiber)) {
            Py_SETREF(fiber, (Fiber *)Py_NewRef(fiber->parent));
        } else if (is_unstarted(fiber)) {
            if (ready_to_start(fiber, run) < 0)
                break;
            if (is_unstarted(fiber))
                return fiber;
        } else if (fiber_is_plain_switch(fiber) || fiber_ready(fiber) == 0) {
            return fiber;
        } else {
            break;
        }
    }
    Py_DECREF(fiber);
    return NULL;
}

/* Steals both. */
static PyObject *deliver(Fiber *target, PyObject *value)
{
    if (unlikely(target->state == FIBER_RUNNING && target->home->tracer)) {
        value = greenlet_trace(target, target, value);
        Py_DECREF(target);
        return value;
    }
    return fiber_resume(target, value, NULL, 0);
}

/* What a parked greenlet's switch() returns, when it is resumed with these arguments. */
static PyObject *as_value(PyObject *args, PyObject *kwargs)
{
    Py_ssize_t count = PyTuple_GET_SIZE(args);
    if (kwargs && PyDict_GET_SIZE(kwargs))
        return count ? PyTuple_Pack(2, args, kwargs) : Py_NewRef(kwargs);
    return Py_NewRef(count == 1 ? PyTuple_GET_ITEM(args, 0) : args);
}

/* Resumes a greenlet with `value`, which it steals, or starts one with the arguments. */
static PyObject *send_to(Greenlet *self, PyObject *value, PyObject *args, PyObject *kwargs)
{
    PyObject *run = NULL;
    Fiber *target = find_target(self, &run);
    if (!target) {
        Py_DECREF(value);
        return NULL;
    }
    if (run) {
        target->args = Py_NewRef(args);
        target->kwargs = Py_XNewRef(kwargs);
        Py_SETREF(value, run); /* which runs no code, since the caller holds all that it does */
    }
    return deliver(target, value);
}

PyObject *greenlet_switch(Greenlet *self, PyObject *args, PyObject *kwargs)
{
    PyObject *value = as_value(args, kwargs);
    if (value && fiber_is_plain_switch(self->fiber))
        return fiber_resume((Fiber *)Py_NewRef(self->fiber), value, NULL, 0);
    return value ? send_to(self, value, args, kwargs) : NULL;
}

PyObject *greenlet_switch_vector(Greenlet *self, PyObject *const *args, Py_ssize_t nargs,
                                 PyObject *kwnames)
{
    PyObject *positional = PyTuple_New(nargs);
    PyObject *keywords = positional && kwnames ? PyDict_New() : NULL;
    int status = positional && (keywords || !kwnames) ? 0 : -1;
    for (Py_ssize_t i = 0; status == 0 && i < nargs; i++)
        PyTuple_SET_ITEM(positional, i, Py_NewRef(args[i]));
    for (Py_ssize_t i = 0; status == 0 && kwnames && i < PyTuple_GET_SIZE(kwnames); i++)
        status = PyDict_SetItem(keywords, PyTuple_GET_ITEM(kwnames, i), args[nargs + i]);
    PyObject *value = status == 0 ? greenlet_switch(self, positional, keywords) : NULL;
    Py_XDECREF(positional);
    Py_XDECREF(keywords);
    return value;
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
    if (fiber_has_ended(self->fiber) && PyErr_GivenExceptionMatches(exception, GreenletExit)) {
        result = send_to(self, Py_NewRef(exception), greenlet_no_args, NULL);
    } else if ((target = find_target(self, NULL))) {
        interp_put_error(exception);
        return deliver(target, NULL);
    } else {
        result = NULL;
    }
    Py_DECREF(exception);
    return result;
}
