/* Who is told of a switch, by fibers of any kind: the thread's trace callback, memray, and the user
 * of a program that has loaded the real greenlet. While there is none, no switch comes here.
 *
 * memray keeps a copy of each thread's Python stack, with pointers to frames that it does not own.
 * Told of a switch between two objects, it reads the stack anew, stores the id under which it has
 * been recording on the first, and takes up that of the second. It asks to be told only by a module
 * that it knows as greenlet, so we call its callback ourselves. */
#include "python/greenlet/greenlet.h"

#include "python/core/calls.h"

static PyObject *notice; /* to be printed at the next switch */
static PyObject *nobody; /* takes an id that is not wanted; null until memray has been loaded */

static void update_care(Home *home)
{
    home->care = (home->care & ~CARE_TRACED) | fiber_hooks.care | (home->tracer ? CARE_TRACED : 0);
}

/* Steals `value`, and returns the reference that it replaces. */
static PyObject *swap_watcher(PyObject **watcher, PyObject *value)
{
    INTERP_STOP_OTHERS();
    PyObject *old = *watcher;
    *watcher = value;
    fiber_hooks.care = notice || nobody ? CARE_TRACED : 0;
    QT_LIST_FOREACH (link, &homes)
        update_care(QT_CONTAINER(link, Home, link));
    return old;
}

/* The trace callback. */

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

PyObject *greenlet_swap_tracer(Home *home, PyObject *tracer)
{
    PyObject *old = home->tracer;
    home->tracer = tracer;
    update_care(home);
    return old;
}

/* memray. */

/* Its callback, borrowed, if it may be tracking this thread and is not the trace callback. */
static PyObject *memray_callback(const Home *home)
{
    static PyObject *_Atomic callback;
    if (!nobody || !home->ts->c_profilefunc)
        return NULL;
    if (!callback) {
        PyObject *modules = PySys_GetObject("modules");
        PyObject *module = modules ? PyDict_GetItemString(modules, "memray._memray") : NULL;
        if (module && PyModule_Check(module))
            callback = Py_XNewRef(
                PyDict_GetItemString(PyModule_GetDict(module), "greenlet_trace_function"));
    }
    return callback == home->tracer ? NULL : callback;
}

/* What holds the id of a fiber, or of null. A face would put off the end of a fiber that is dropped
 * until a collection, so those of a thread that can do without one share an object. */
static PyObject *id_holder(Fiber *fiber)
{
    if (!fiber)
        return Py_NewRef(nobody);
    if (fiber->face || !fiber->kind || fiber->home->tracer)
        return greenlet_of(fiber);
    PyObject *dict = PyThreadState_GetDict();
    PyObject *shared = dict ? Py_XNewRef(PyDict_GetItemWithError(dict, nobody)) : PyErr_NoMemory();
    if (!shared && !PyErr_Occurred() && (shared = PyModule_New("fibers")) &&
        PyDict_SetItem(dict, nobody, shared) < 0)
        Py_CLEAR(shared);
    return shared;
}

/* No Python frame may come between the switch and the callback, which would take it for good. */
static void tell_memray(PyObject *callback, Fiber *origin, Fiber *target)
{
    PyObject *exception = interp_take_error();
    int collecting = PyGC_Disable();
    PyObject *from = id_holder(origin);
    PyObject *to = from ? id_holder(target) : NULL;
    PyObject *outcome = to ? PyObject_CallFunction(callback, "s(OO)", "switch", from, to) : NULL;
    if (collecting)
        PyGC_Enable();
    if (!outcome)
        PyErr_WriteUnraisable(callback);
    Py_XDECREF(outcome);
    Py_XDECREF(to);
    Py_XDECREF(from);
    interp_put_error(exception);
}

static PyObject *follow_memray(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    PyObject *holder = nobody ? Py_NewRef(nobody) : PyModule_New("nobody");
    if (!holder)
        return NULL;
    Py_XDECREF(swap_watcher(&nobody, holder));
    Py_RETURN_NONE;
}

/* The notice. */

static void print_notice(void)
{
    PyObject *text = swap_watcher(&notice, NULL);
    if (text)
        PySys_FormatStderr("%U\n", text);
    Py_XDECREF(text);
}

static PyObject *print_at_next_switch(PyObject *Py_UNUSED(module), PyObject *text)
{
    if (!PyUnicode_CheckExact(text))
        return PyErr_Format(PyExc_TypeError, "the text must be a str");
    Py_XDECREF(swap_watcher(&notice, Py_NewRef(text)));
    Py_RETURN_NONE;
}

PyObject *greenlet_after_switch(Fiber *origin, Fiber *target, PyObject *value)
{
    Home *home = target->home;
    PyObject *memray = memray_callback(home);
    if (home->tracer) {
        /* The trace callback may pass the switch on to memray or not, and this suits both. */
        if (memray)
            tell_memray(memray, origin, origin);
        value = greenlet_trace(origin, target, value);
        if (memray)
            tell_memray(memray, NULL, target);
    } else if (memray) {
        tell_memray(memray, origin, target);
    }
    if (unlikely(notice))
        print_notice();
    return value;
}

PyMethodDef greenlet_watch_functions[] = {
    {"_follow_memray", follow_memray, METH_NOARGS, NULL},
    {"_print_at_next_switch", print_at_next_switch, METH_O, NULL},
    {0},
};
