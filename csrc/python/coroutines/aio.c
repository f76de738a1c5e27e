/* qt.aio: await_, and the awaitable that run_sync waits for.
 *
 * await_ steps an awaitable on the function's own fiber, and suspends with whatever that yields,
 * which run_sync yields in turn. The event loop sees one ordinary coroutine in one task, so
 * cancellation and timeouts need no special care, and an await that does not block does not switch.
 */
#include "python/coroutines/coroutine.h"

static PyObject *call_function(Fiber *self, PyObject *Py_UNUSED(value))
{
    return PyObject_Call(self->function, self->args, self->kwargs);
}

static const fiber_kind_t call_kind = {.run = call_function, .collectable = true};

/* Tasks. An eager task takes its first step on its creator's fiber, and must not suspend that. Each
 * task runs in a context of its own, so the task is only asked for when the context is another. */

static int find_task(const void **task)
{
    PyObject *found = call_glue("current_task", "()");
    *task = found;
    Py_XDECREF(found);
    return found ? 0 : -1;
}

static __attribute__((noinline)) int check_task(const Coroutine *self)
{
    if (!self) {
        PyErr_SetString(SwitchError, "await_() was called outside run_sync(): use `await` here, or "
                                     "call this code through `await qt.aio.run_sync(fn)`");
        return -1;
    }
    const void *task, *own = self->task;
    if (!self->resumer)
        return 0;
    if (find_task(&task) < 0)
        return -1;
    if (task == own)
        return 0;
    PyErr_SetString(SwitchError,
                    "await_() was called in another task than the one that called run_sync(): use "
                    "`await` here, or give this task a run_sync() of its own");
    return -1;
}

/* await_. */

/* What `await` would step. All but the usual cases go to a coroutine that does await. */
static PyObject *iterator_of(PyObject *awaitable)
{
    if (likely(interp_is_new_awaitable(awaitable)))
        return Py_NewRef(awaitable);
    PyAsyncMethods *methods = Py_TYPE(awaitable)->tp_as_async;
    if (methods && methods->am_await && !PyCoro_CheckExact(awaitable)) {
        PyObject *iterator = methods->am_await(awaitable);
        if (!iterator || PyIter_Check(iterator))
            return iterator;
        Py_DECREF(iterator);
    }
    return call_glue("wait_for", "(O)", awaitable);
}

/* Passes the exception in flight to an iterator, as `await` does. */
static __attribute__((noinline)) PySendResult throw_into(PyObject *iterator, PyObject **value)
{
    PyObject *error = interp_take_error();
    bool closes = PyErr_GivenExceptionMatches(error, PyExc_GeneratorExit);
    PyObject *method = PyObject_GetAttrString(iterator, closes ? "close" : "throw");
    *value = method ? PyObject_Vectorcall(method, &error, closes ? 0 : 1, NULL) : NULL;
    if (method ? closes && *value : PyErr_ExceptionMatches(PyExc_AttributeError)) {
        Py_CLEAR(*value);
        interp_put_error(Py_NewRef(error));
    }
    Py_XDECREF(method);
    Py_DECREF(error);
    if (*value || !PyErr_ExceptionMatches(PyExc_StopIteration))
        return *value ? PYGEN_NEXT : PYGEN_ERROR;
    PyObject *stop = interp_take_error();
    *value = PyObject_GetAttrString(stop, "value");
    Py_DECREF(stop);
    return *value ? PYGEN_RETURN : PYGEN_ERROR;
}

/* Steals a value for the event loop, and returns the one that it sends back. */
FAST_PATH PyObject *wait_in(interp_call_t call, Fiber *fiber, PyObject *iterator, PyObject *value)
{
    Coroutine *self = coroutine_around(fiber, &call_kind);
    if (unlikely(!self || !coroutine_may_suspend(self))) {
        Py_DECREF(value);
        return PyErr_Format(SwitchError, "await_() cannot block here: the task of its run_sync() "
                                         "is not running");
    }
    fiber->operand = iterator;
    value = coroutine_suspend(self, call, value);
    fiber->operand = NULL;
    return value;
}

static PyObject *await_(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                        PyObject *kwnames)
{
    static const char *const names[] = {"awaitable", NULL};
    PyObject *awaitable;
    if (likely(nargs == 1 && !kwnames))
        awaitable = args[0];
    else if (parse_arguments("await_", names, 1, args, nargs, kwnames, &awaitable) < 0)
        return NULL;
    Home *home = home_get();
    if (!home)
        return NULL;
    Coroutine *self = coroutine_around(home->current, &call_kind);
    if (unlikely(!self || interp_context(home->ts) != self->context) && check_task(self) < 0) {
        PyObject *error = interp_take_error();
        Py_XDECREF(call_glue("close_if_coroutine", "(O)", awaitable));
        interp_put_error(error);
        return NULL;
    }
    PyObject *iterator = iterator_of(awaitable), *value;
    if (!iterator)
        return NULL;
    for (PySendResult step = PyIter_Send(iterator, Py_None, &value); step == PYGEN_NEXT;) {
        PyObject *sent = wait_in(interp_call(METHOD(await_), args, nargs, kwnames), home->current,
                                 iterator, value);
        step = likely(sent) ? PyIter_Send(iterator, sent, &value) : throw_into(iterator, &value);
        Py_XDECREF(sent);
    }
    Py_DECREF(iterator);
    return value;
}

/* The awaitable. */

/* The function shares the caller's contextvars, so there have to be some. */
static int start(Coroutine *self)
{
    PyThreadState *ts = PyThreadState_Get();
    PyObject *context = interp_context(ts) ? Py_NewRef(interp_context(ts)) : PyContext_New();
    if (context && !interp_context(ts))
        interp_swap_context(ts, Py_NewRef(context));
    if (!context || coroutine_start(self, &call_kind) < 0) {
        Py_XDECREF(context);
        return -1;
    }
    self->root->interp.context = context;
    return 0;
}

/* Raises unless it can be resumed. An exception that is on its way to a function which has been
 * unwound already comes straight back, and so does GeneratorExit on another OS thread. */
static __attribute__((noinline)) int get_ready(Coroutine *self)
{
    claim_t claim = coroutine_claim(self);
    if (claim == CLAIM_OURS && self->root && !fiber_has_ended(self->inner))
        return 0;
    if (claim == CLAIM_RUNNING)
        PyErr_SetString(PyExc_ValueError, "coroutine already executing");
    else if (claim == CLAIM_FOREIGN && !PyErr_ExceptionMatches(PyExc_GeneratorExit))
        PyErr_SetString(SwitchError, "run_sync cannot move to another OS thread");
    else if (claim == CLAIM_OURS && !self->root && !PyErr_Occurred())
        return start(self);
    else if (!PyErr_Occurred())
        PyErr_SetString(SwitchError, "cannot resume run_sync: its function's fiber is dead");
    return -1;
}

static __attribute__((noinline)) int note_task(Coroutine *self)
{
    PyObject *in_flight = interp_take_error();
    self->context = interp_context(PyThreadState_Get());
    if (find_task(&self->task) < 0) {
        self->context = NULL;
        Py_XDECREF(in_flight);
        return -1;
    }
    interp_put_error(in_flight);
    return 0;
}

/* A null `sent` stands for the exception in flight. */
static PySendResult call_send(CoroutineHandle *handle, PyObject *sent, PyObject **value)
{
    static const char misuse[] =
        "cannot switch out of run_sync to its caller: use await_, or return";
    Coroutine *self = handle->coroutine;
    *value = NULL;
    if (unlikely(!sent || !coroutine_is_suspended_here(self)) && get_ready(self) < 0)
        return PYGEN_ERROR;
    if (unlikely(interp_context(self->root->home->ts) != self->context) &&
        (note_task(self) < 0 || get_ready(self) < 0))
        return PYGEN_ERROR;
    *value = coroutine_resume(self, Py_XNewRef(sent));
    if (likely(coroutine_is_at_rest(self)))
        return likely(*value) ? PYGEN_NEXT : PYGEN_ERROR;
    *value = coroutine_finish(self, *value, "run_sync", misuse);
    return *value ? PYGEN_RETURN : PYGEN_ERROR;
}

static PyObject *send_method(CoroutineHandle *handle, PyObject *sent)
{
    PyObject *value;
    if (likely(call_send(handle, sent, &value) != PYGEN_RETURN))
        return value;
    Py_SETREF(value, PyObject_CallOneArg(PyExc_StopIteration, value));
    if (value)
        interp_put_error(value);
    return NULL;
}

static PyObject *next_method(CoroutineHandle *handle)
{
    return send_method(handle, Py_None);
}

static PyObject *throw_method(CoroutineHandle *handle, PyObject *args)
{
    PyObject *error, *value = Py_None, *traceback = Py_None;
    if (!PyArg_UnpackTuple(args, "throw", 1, 3, &error, &value, &traceback))
        return NULL;
    if (PyExceptionInstance_Check(error))
        interp_put_error(Py_NewRef(error));
    else
        PyErr_SetObject(error, value); /* which refuses what is not an exception's class */
    if (PyTraceBack_Check(traceback)) {
        PyException_SetTraceback(error = interp_take_error(), traceback);
        interp_put_error(error);
    }
    return send_method(handle, NULL);
}

static PyObject *close_method(CoroutineHandle *handle, PyObject *Py_UNUSED(unused))
{
    PyObject *value;
    PyErr_SetNone(PyExc_GeneratorExit);
    PySendResult step = call_send(handle, NULL, &value);
    Py_XDECREF(value);
    if (step == PYGEN_NEXT)
        return PyErr_Format(PyExc_RuntimeError, "coroutine ignored GeneratorExit");
    if (step == PYGEN_ERROR && !PyErr_ExceptionMatches(PyExc_GeneratorExit))
        return NULL;
    PyErr_Clear();
    Py_RETURN_NONE;
}

static PyMethodDef call_methods[] = {
    {"send", METHOD(send_method), METH_O, NULL},
    {"throw", METHOD(throw_method), METH_VARARGS, NULL},
    {"close", METHOD(close_method), METH_NOARGS, NULL},
    {0},
};

static PyAsyncMethods call_as_async = {.am_await = PyObject_SelfIter,
                                       .am_send = (sendfunc)call_send};

static PyTypeObject Call_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt._core.Call",
    .tp_doc = PyDoc_STR("A call on a fiber, which runs as it is awaited."),
    COROUTINE_HANDLE_SLOTS,
    .tp_as_async = &call_as_async,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)next_method,
    .tp_methods = call_methods,
};

static PyObject *call_on_fiber(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs)
{
    if (nargs != 4 || !PyTuple_Check(args[1]) || !PyDict_Check(args[2]))
        return PyErr_Format(PyExc_TypeError, "expected a function, a tuple, a dict and a size");
    return coroutine_handle_new(&Call_Type, args[0], args[1], args[2], args[3]);
}

/* Looks a method up on the type and binds it, as `async with` does. */
static PyObject *special_method(PyObject *Py_UNUSED(module), PyObject *const *args,
                                Py_ssize_t nargs)
{
    if (nargs != 2 || !PyUnicode_CheckExact(args[1]))
        return PyErr_Format(PyExc_TypeError, "expected an object and a name");
    PyTypeObject *type = Py_TYPE(args[0]);
    PyObject *method = interp_look_up(type, args[1]);
    if (!method)
        return PyErr_Format(PyExc_TypeError, "`async with` needs %U, which %.100s does not have",
                            args[1], type->tp_name);
    descrgetfunc bind = Py_TYPE(method)->tp_descr_get;
    if (bind)
        Py_SETREF(method, bind(method, args[0], (PyObject *)type));
    return method;
}

static PyMethodDef functions[] = {
    {"await_", METHOD(await_), KEYWORDS,
     PyDoc_STR("await_($module, /, awaitable)\n--\n\n"
               "`await awaitable`, for code that was called by run_sync. Anywhere else it raises\n"
               "SwitchError, and closes `awaitable` if that is a coroutine.")},
    {"_call_on_fiber", METHOD(call_on_fiber), METH_FASTCALL, NULL},
    {"_special_method", METHOD(special_method), METH_FASTCALL, NULL},
    {0},
};

int aio_add_to(PyObject *module)
{
    return PyType_Ready(&Call_Type) < 0 ? -1 : PyModule_AddFunctions(module, functions);
}
