/* coverage.py's tracer credits each line to the file on top of a call stack of its own. It has one
 * such stack while its `concur_id_func` is None, and otherwise one for each result of that
 * function. It notices a change only at a call or return.
 *
 * So the fiber that it was first seen on keeps the first stack, every other fiber has its own, and
 * each switch ends with a call. */
#include "python/core/coverage.h"

#include "python/core/calls.h"

static const char hook[] = "concur_id_func";

/* `first` is a weak reference to the fiber that has the first stack. */
static PyObject *identify(PyObject *Py_UNUSED(first), PyObject *Py_UNUSED(unused))
{
    Home *home = home_get();
    return home ? Py_NewRef(home->current) : NULL;
}

/* Returns what the hook has to be for `self`. One that the user has chosen stays. */
static PyObject *next_hook(PyObject *now, Fiber *previous, Fiber *self)
{
    static PyMethodDef definition = {"current", identify, METH_NOARGS, NULL};
    if (now == Py_None && previous != self) {
        PyObject *first = PyWeakref_NewRef((PyObject *)previous, NULL);
        PyObject *function = first ? PyCFunction_New(&definition, first) : NULL;
        Py_XDECREF(first);
        return function;
    }
    if (!PyCFunction_Check(now) || PyCFunction_GET_FUNCTION(now) != identify)
        return Py_NewRef(now);
    PyObject *first = PyObject_CallNoArgs(PyCFunction_GET_SELF(now));
    if (first)
        Py_SETREF(first, Py_NewRef(first == (PyObject *)self ? Py_None : now));
    return first;
}

static PyObject *follow(PyObject *tracer, Fiber *previous, Fiber *self)
{
    PyObject *function = PyObject_GetAttrString(tracer, hook);
    if (!function && PyErr_ExceptionMatches(PyExc_AttributeError)) { /* it has never been set */
        PyErr_Clear();
        function = Py_NewRef(Py_None);
    }
    if (function)
        Py_SETREF(function, next_hook(function, previous, self));
    int status = function ? PyObject_SetAttrString(tracer, hook, function) : -1;
    Py_XDECREF(function);
    return status < 0 ? NULL : call_glue("do_nothing", "()");
}

/* The switch must go on, so what a signal handler raises in the call is put off. */
void coverage_follow(Fiber *previous, Fiber *self)
{
    PyObject *tracer = interp_trace_object(self->home->ts);
    if (!tracer || strcmp(Py_TYPE(tracer)->tp_name, "coverage.CTracer") != 0)
        return;
    PyObject *in_flight = interp_take_error(), *done = follow(tracer, previous, self);
    if (!done && !PyErr_ExceptionMatches(PyExc_RecursionError))
        interp_raise_later(interp_take_error());
    Py_XDECREF(done);
    interp_put_error(in_flight);
}
