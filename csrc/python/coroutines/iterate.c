/* qt.iterate. */
#include "python/coroutines/coroutine.h"

static const fiber_kind_t producer_kind;

/* Whether its function has yet to end, and the caller is that or a descendant. */
static bool is_inside(const Coroutine *self)
{
    Home *home = home_if_any();
    for (const Fiber *fiber = home ? home->current : NULL; fiber; fiber = fiber->parent)
        if (fiber->data == (PyObject *)self)
            return !fiber_has_ended(fiber);
    return false;
}

/* Leaving early. C code may answer FiberExit in its callback with an error of its own. Such an
 * error is raised by one of the calls that were in progress, where one from a `finally` is not. */

/* The code and the instruction of each frame. */
static PyObject *list_calls(void)
{
    PyObject *calls = PyList_New(0);
    PyFrameObject *frame = (PyFrameObject *)Py_XNewRef(PyEval_GetFrame());
    while (frame) {
        PyObject *call = Py_BuildValue("(Ni)", PyFrame_GetCode(frame), PyFrame_GetLasti(frame));
        if (calls && (!call || PyList_Append(calls, call) < 0))
            Py_CLEAR(calls);
        Py_XDECREF(call);
        Py_SETREF(frame, PyFrame_GetBack(frame));
    }
    return calls;
}

/* ctypes and cffi cannot pass FiberExit on, and report it as unraisable. So for as long as any
 * producer is leaving, sys.unraisablehook is a filter. The shared section guards these. */
static PyObject *filter; /* which holds the hook that it has replaced */
static size_t leaving;

static PyObject *filter_report(PyObject *hook, PyObject *report)
{
    Home *home = home_if_any();
    Coroutine *self = home ? coroutine_around(home->current, &producer_kind) : NULL;
    bool is_leaving = self && self->exited_in;
    PyObject *type = PyObject_GetAttrString(report, "exc_type");
    if (type)
        Py_SETREF(type, is_leaving && type == FiberExit ? Py_NewRef(Py_None)
                                                        : PyObject_CallOneArg(hook, report));
    return type;
}

static void count_leaving(int change)
{
    static PyMethodDef definition = {"qt_filter_report", filter_report, METH_O, NULL};
    PyObject *in_flight = interp_take_error();
    bool paused = interp_pause_collector();
    INTERP_SHARED_SECTION();
    leaving += (size_t)change;
    PyObject *hook = PySys_GetObject("unraisablehook");
    if (leaving && !filter && hook && (filter = PyCFunction_New(&definition, hook))) {
        PySys_SetObject("unraisablehook", filter);
    } else if (!leaving && filter) {
        if (hook == filter)
            PySys_SetObject("unraisablehook", PyCFunction_GET_SELF(filter));
        Py_CLEAR(filter);
    }
    interp_resume_collector(paused);
    interp_put_error(in_flight);
}

static __attribute__((noinline)) void note_exit(Coroutine *self)
{
    if (self->exited_in || !PyErr_ExceptionMatches(FiberExit) || !is_inside(self))
        return;
    PyObject *in_flight = interp_take_error();
    bool paused = interp_pause_collector();
    if ((self->exited_in = list_calls()))
        count_leaving(1);
    interp_resume_collector(paused);
    interp_put_error(in_flight);
}

/* Clears the exception in flight if it only stands for FiberExit, and returns whether it has. */
static bool forgive(Coroutine *self)
{
    if (!self->exited_in || !PyErr_ExceptionMatches(PyExc_Exception))
        return false;
    PyObject *error = interp_take_error();
    PyObject *verdict = call_glue("stands_for_exit", "(OO)", error, self->exited_in);
    bool forgiven = verdict == Py_True;
    Py_XDECREF(verdict);
    if (forgiven)
        Py_CLEAR(error);
    interp_put_error(error);
    return forgiven;
}

/* The producer's side. */

static __attribute__((noinline)) PyObject *refuse_item(Coroutine *self)
{
    if (is_inside(self) && self->exited_in)
        PyErr_SetNone(FiberExit);
    else
        PyErr_SetString(SwitchError, "nobody is waiting for this item: call emit() from the "
                                     "function given to qt.iterate(), before it returns");
    return NULL;
}

static __attribute__((noinline)) PyObject *pack_item(PyObject *const *args, Py_ssize_t nargs,
                                                     PyObject *kwnames)
{
    if (kwnames && PyTuple_GET_SIZE(kwnames))
        return PyErr_Format(PyExc_TypeError, "emit() takes no keyword arguments");
    if (nargs == 1)
        return Py_NewRef(args[0]);
    PyObject *item, *none;
    return pack_arguments(args, nargs, NULL, &item, &none) < 0 ? NULL : item;
}

static PyObject *emit(Coroutine *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    PyObject *item =
        likely(nargs == 1 && !kwnames) ? Py_NewRef(args[0]) : pack_item(args, nargs, kwnames);
    if (unlikely(!item))
        return NULL;
    if (unlikely(!coroutine_may_suspend(self) || self->exited_in)) {
        Py_DECREF(item);
        return refuse_item(self);
    }
    PyObject *value =
        coroutine_suspend(self, interp_call(METHOD(emit), args, nargs, kwnames), item);
    if (unlikely(!value))
        note_exit(self);
    return value;
}

/* The fiber keeps `emit` where the collector sees it. */
static PyObject *produce(Fiber *self, PyObject *Py_UNUSED(value))
{
    static PyMethodDef definition = {
        "emit", METHOD(emit), KEYWORDS,
        PyDoc_STR("emit($self, /, *values)\n--\n\nHand an item to the consumer, and wait until "
                  "the next is wanted.")};
    if (!(self->args = PyCFunction_New(&definition, self->data)))
        return NULL;
    PyObject *result = PyObject_CallOneArg(self->function, self->args);
    if (((Coroutine *)self->data)->exited_in)
        count_leaving(-1);
    return !result && forgive((Coroutine *)self->data) ? Py_NewRef(Py_None) : result;
}

static const fiber_kind_t producer_kind = {
    .run = produce, .collectable = true, .shows_calls = true};

/* The consumer's side. */

/* For any claim but CLAIM_OURS. Raises nothing at the end. */
static PyObject *refuse(claim_t claim)
{
    if (claim == CLAIM_RUNNING)
        PyErr_SetString(PyExc_ValueError, "the iterator is already running");
    else if (claim == CLAIM_FOREIGN)
        PyErr_SetString(SwitchError, "cannot go on iterating here: the iterator and its caller "
                                     "belong to different threads");
    else if (claim == CLAIM_CLOSED)
        PyErr_SetString(SwitchError, "cannot go on iterating: the function's fiber has been "
                                     "closed, or the OS thread that began it has exited");
    return NULL;
}

static __attribute__((noinline)) bool get_ready(Coroutine *self)
{
    claim_t claim;
    while ((claim = coroutine_claim(self)) == CLAIM_OURS && !self->root) {
        if (coroutine_start(self, &producer_kind) < 0)
            return false;
        Fiber *root = fiber_hold(self->root);
        int status = fiber_inherit_context(root); /* which may run any code */
        fiber_release(root);
        if (status < 0)
            return false;
    }
    refuse(claim);
    return claim == CLAIM_OURS;
}

static PyObject *next_item(CoroutineHandle *handle)
{
    Coroutine *self = handle->coroutine;
    if (unlikely(!coroutine_is_suspended_here(self)) && !get_ready(self))
        return NULL;
    PyObject *value = coroutine_resume(self, Py_NewRef(Py_None));
    if (likely(coroutine_is_at_rest(self)))
        return value;
    /* As in a generator, an exception that interrupts the wait for an item is the end. */
    Py_XDECREF(coroutine_finish(self, value, "qt.iterate",
                                "cannot switch out of qt.iterate() to its consumer: use emit, or "
                                "return"));
    return NULL;
}

static int close_fibers(Coroutine *self)
{
    int status = coroutine_enter(self);
    if (status == 0 && self->inner != self->root) {
        Fiber *inner = fiber_hold(self->inner);
        status = fiber_close(inner) < 0 && !forgive(self) ? -1 : 0;
        fiber_release(inner);
    }
    if (status == 0)
        status = fiber_close(self->root);
    coroutine_leave(self);
    return status;
}

static PyObject *close_iterator(CoroutineHandle *handle, PyObject *Py_UNUSED(unused))
{
    Coroutine *self = handle->coroutine;
    claim_t claim = coroutine_claim(self);
    if (claim == CLAIM_RUNNING || claim == CLAIM_FOREIGN)
        return refuse(claim);
    if (claim != CLAIM_OURS)
        Py_RETURN_NONE;
    int status = self->root ? close_fibers(self) : 0;
    if (status == 0 || !coroutine_is_at_rest(self)) {
        PyObject *error = interp_take_error();
        coroutine_end(self);
        interp_put_error(error);
    }
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *enter(PyObject *self, PyObject *Py_UNUSED(unused))
{
    return Py_NewRef(self);
}

static PyObject *iterate_vectorcall(PyObject *type, PyObject *const *args, size_t nargsf,
                                    PyObject *kwnames)
{
    static const char *const names[] = {"fn", "stack_size", NULL};
    PyObject *given[2];
    if (parse_arguments("iterate", names, 1, args, PyVectorcall_NARGS(nargsf), kwnames, given) < 0)
        return NULL;
    if (!PyCallable_Check(given[0]))
        return PyErr_Format(PyExc_TypeError, "iterate() takes a callable, not %.100s",
                            Py_TYPE(given[0])->tp_name);
    return coroutine_handle_new((PyTypeObject *)type, given[0], NULL, NULL, given[1]);
}

static PyObject *iterate_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    return PyVectorcall_Call((PyObject *)type, args, kwargs);
}

static PyMethodDef methods[] = {
    {"close", METHOD(close_iterator), METH_NOARGS,
     PyDoc_STR("close($self, /)\n--\n\n"
               "Raise FiberExit where the function is parked, and return once it has ended.")},
    {"__enter__", enter, METH_NOARGS, NULL},
    {"__exit__", METHOD(close_iterator), METH_VARARGS, PyDoc_STR("Call close().")},
    {"__class_getitem__", Py_GenericAlias, METH_O | METH_CLASS, PyDoc_STR("See PEP 585.")},
    {0},
};

static PyTypeObject Iterate_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.iterate",
    .tp_doc =
        PyDoc_STR("iterate(fn, stack_size=None)\n--\n\n"
                  "An iterator over what fn(emit) passes to emit, at any depth of Python and\n"
                  "C calls. fn runs on a fiber, as far as the next emit for each item.\n"
                  "Several arguments make a tuple."),
    COROUTINE_HANDLE_SLOTS,
    .tp_new = iterate_new,
    .tp_vectorcall = iterate_vectorcall,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)next_item,
    .tp_methods = methods,
};

int iterate_add_to(PyObject *module)
{
    return PyType_Ready(&Coroutine_Type) < 0 ? -1 : PyModule_AddType(module, &Iterate_Type);
}
