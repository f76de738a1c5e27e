/* The Thread type: what can be done to a thread, and what is left when it ends. */
#include "python/threads/threads.h"

Thread *thread_new(thread_kind_t kind)
{
    Thread *self = (Thread *)PyType_GenericAlloc(&Thread_Type, 0);
    if (!self)
        return NULL;
    if (kind == THREAD_HOSTED || kind == THREAD_NATIVE)
        qt_task_init_(&self->task, QT_TASK_HOSTED, kind == THREAD_HOSTED ? thread_block : NULL);
    else
        qt_task_init_(&self->task, QT_TASK_OS, thread_block_os);
    QT_POKE(self->task.active, kind == THREAD_PLAIN);
    self->kind = kind;
    QT_POKE(self->core, self->origin = -1);
    self->deadline = QT_FOREVER;
    qt_list_init(&self->link);
    return self;
}

/* Ending. */

PyObject *thread_call(Thread *self)
{
    PyObject *value = thread_check(self) < 0 ? NULL
                      : self->args           ? PyObject_Call(self->function, self->args, NULL)
                                             : PyObject_CallNoArgs(self->function);
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    return value;
}

static bool is_cancellation(PyObject *exception)
{
    return PyErr_GivenExceptionMatches(exception, Cancelled);
}

static bool is_alarm(PyObject *exception)
{
    return PyErr_GivenExceptionMatches(exception, PyExc_KeyboardInterrupt) ||
           PyErr_GivenExceptionMatches(exception, PyExc_SystemExit);
}

/* False if it has been abandoned meanwhile. */
static bool leave_run(Thread *self, bool as_failure)
{
    Run *run = self->run;
    lock_briefly(&run->lock);
    bool was_there = !qt_list_empty(&self->link);
    qt_list_remove(&self->link);
    run->essential -= was_there && !self->daemon;
    bool is_news = was_there && (self->is_main || !run->essential);
    if (unlikely(was_there && as_failure)) {
        self->listed = true;
        qt_list_push_back(&run->failures, &self->link);
    }
    unlock_briefly(&run->lock);
    if (is_news)
        core_post_news(run->cores[0]);
    return was_there;
}

void thread_set_daemon(Thread *self, bool daemon)
{
    Run *run = self->run;
    lock_briefly(&run->lock);
    bool changes = !run->unwinding && daemon != self->daemon;
    if (changes) {
        self->daemon = daemon;
        run->essential += daemon ? (size_t)-1 : 1;
    }
    bool is_news = changes && !run->essential;
    unlock_briefly(&run->lock);
    if (is_news)
        core_post_news(run->cores[0]);
}

static void leave_failures(Thread *self)
{
    if (likely(!self->listed))
        return;
    lock_briefly(&self->run->lock);
    qt_list_remove(&self->link);
    unlock_briefly(&self->run->lock);
}

static __attribute__((noinline)) void record_exception(Thread *self, PyObject *exception)
{
    Run *run = self->run;
    bool was_cancelled = QT_PEEK(self->task.requests) & QT_CANCELLED;
    if (!self->is_main && is_alarm(exception)) {
        /* Ctrl-C lands in whichever thread is running, but it is meant for the program. */
        run_raise_alarm(run, exception);
        self->exception = PyObject_CallNoArgs(Cancelled);
        if (!self->exception)
            self->exception = interp_take_error();
        return;
    }
    self->exception = exception;
    self->failed = !(was_cancelled && is_cancellation(exception));
}

/* A cancellation that came too late means nothing, but Ctrl-C must not get lost. */
static __attribute__((noinline)) void pass_on_interrupts(Thread *self)
{
    PyObject *interrupts = thread_take_interrupts(self);
    for (Py_ssize_t i = 0; interrupts && i < PyList_GET_SIZE(interrupts); i++)
        if (!is_cancellation(PyList_GET_ITEM(interrupts, i)))
            run_raise_alarm(self->run, Py_NewRef(PyList_GET_ITEM(interrupts, i)));
    Py_XDECREF(interrupts);
}

/* After this it gets no more interrupts. Returns its callback, if any. */
static PyObject *mark_ended(Thread *self)
{
    INTERP_SECTION(self);
    PyObject *callback = self->on_end;
    self->on_end = NULL;
    atomic_store_explicit(&self->ended, true, memory_order_release);
    return callback;
}

/* Steals `callback`. */
static void call_on_end(Thread *self, PyObject *callback)
{
    PyObject *result = PyObject_CallOneArg(callback, (PyObject *)self);
    if (!result)
        run_raise_alarm(self->run, interp_take_error());
    Py_XDECREF(result);
    Py_DECREF(callback);
}

void thread_end(Thread *self, PyObject *value)
{
    PyObject *exception = value ? NULL : interp_take_error();
    Py_CLEAR(self->locals);
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    if (unlikely(self->ended)) { /* a bound thread that was abandoned */
        Py_XDECREF(value);
        Py_XDECREF(exception);
        return;
    }
    self->result = value;
    if (unlikely(exception))
        record_exception(self, exception);
    if (self->origin >= 0)
        atomic_fetch_sub_explicit(&core_of(self)->load, 1, memory_order_relaxed);
    PyObject *callback = mark_ended(self);
    if (unlikely(self->interrupts))
        pass_on_interrupts(self);
    if (callback)
        call_on_end(self, callback);
    if (unlikely(threads_hooks) && self->kind == THREAD_HOSTED && this_core)
        threads_hooks->end(this_core, self);
    qt_event_set(&self->done);
    if (qt_has(&self->task, QT_IN_ENGINE))
        qt_hooks_.end(&self->task);
    if (leave_run(self, self->failed && !self->reported))
        Py_DECREF(self);
}

static void lose_fiber(Fiber *fiber)
{
    if (fiber && fiber->kind && fiber_is_parked(fiber))
        fiber_lose(fiber);
}

void thread_abandon(Thread *self, abandonment_t why)
{
    if (self->kind == THREAD_NATIVE)
        qt_thread_detach(self->handle);
    if (self->kind == THREAD_HOSTED) {
        qt_claim(&self->task); /* so that it is handed no lock and no message */
        lose_fiber(self->parked_in);
        lose_fiber(self->root);
        if (qt_has(&self->task, QT_IN_ENGINE))
            qt_hooks_.end(&self->task);
    }
    if (!self->ended)
        self->abandoned = why;
    self->ended = true;
    qt_event_set(&self->done);
    leave_run(self, false);
}

void thread_report(Thread *self)
{
    leave_failures(self);
    if (!self->failed || atomic_exchange(&self->reported, true))
        return;
    PyObject *in_flight = interp_take_error();
    interp_put_error(Py_NewRef(self->exception));
    PyErr_WriteUnraisable((PyObject *)self);
    interp_put_error(in_flight);
}

/* Collection. Until a thread has ended, its run's reference keeps it from any of this. */

static int thread_traverse(Thread *self, visitproc visit, void *arg)
{
    PyObject *fields[] = {self->interrupts, self->held,   self->function,  self->args,
                          self->context,    self->result, self->exception, self->on_end,
                          self->scopes,     self->locals};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(fields); i++)
        Py_VISIT(fields[i]);
    return 0;
}

static int thread_clear(Thread *self)
{
    self->failed = false;
    if (unlikely(self->interrupts))
        Py_XDECREF(thread_take_interrupts(self));
    Py_CLEAR(self->held);
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    Py_CLEAR(self->context);
    Py_CLEAR(self->result);
    Py_CLEAR(self->exception);
    Py_CLEAR(self->on_end);
    Py_CLEAR(self->scopes);
    Py_CLEAR(self->locals);
    return 0;
}

static void thread_dealloc(Thread *self)
{
    if (unlikely(self->failed && !self->reported) &&
        PyObject_CallFinalizerFromDealloc((PyObject *)self) < 0)
        return;
    PyObject_GC_UnTrack(self);
    leave_failures(self);
    /* One thread's result can be another thread, to any depth. */
    Py_TRASHCAN_BEGIN(self, thread_dealloc);
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
    thread_clear(self);
    Py_XDECREF(self->name);
    Py_XDECREF(self->run);
    if (self->belongings)
        PyMem_RawFree(self->belongings);
    PyObject_GC_Del(self);
    Py_TRASHCAN_END;
}

/* Methods. */

static int wait_for_end(Thread *self, PyObject *timeout)
{
    qt_time_t deadline;
    Wait wait;
    if (deadline_from(timeout, &deadline) < 0 || wait_begin(&wait, deadline, self) < 0)
        return -1;
    if (self->ended)
        return 0;
    if (wait.self == self || self->kind == THREAD_PLAIN) {
        PyErr_Format(PyExc_RuntimeError, "cannot join %R: %s", self,
                     wait.self == self ? "it is the calling thread" : "spawn did not start it");
        return -1;
    }
    return wait_end_or_raise(&wait, qt_event_wait_(wait.task, &self->done, wait.deadline));
}

static PyObject *thread_join(Thread *self, PyObject *const *args, Py_ssize_t nargs,
                             PyObject *kwnames)
{
    static const char *const names[] = {"timeout", NULL};
    PyObject *timeout = NULL;
    if (((nargs || kwnames) &&
         parse_arguments("join", names, 0, args, nargs, kwnames, &timeout) < 0) ||
        wait_for_end(self, timeout) < 0)
        return NULL;
    if (unlikely(self->abandoned))
        return PyErr_Format(PyExc_RuntimeError, "%R has no result: %s", self,
                            self->abandoned == ABANDONED_BY_RUN
                                ? "run gave up waiting for it"
                                : "it stayed behind in the parent of a fork");
    if (likely(!self->exception))
        return Py_NewRef(self->result ? self->result : Py_None);
    self->reported = true;
    PyObject *exception = is_cancellation(self->exception)
                              ? call_support("cancelled_for_joiner", "(O)", self)
                              : Py_NewRef(self->exception);
    if (exception)
        PyErr_SetObject((PyObject *)Py_TYPE(exception), exception);
    Py_XDECREF(exception);
    return NULL;
}

static PyObject *thread_wait(Thread *self, PyObject *timeout)
{
    return wait_for_end(self, timeout) < 0 ? NULL : Py_NewRef(Py_None);
}

/* One is enough. Those of scopes and groups have arguments, and may yet be withdrawn. */
static bool has_cancellation(PyObject *list)
{
    for (Py_ssize_t i = 0; list && i < PyList_GET_SIZE(list); i++) {
        PyBaseExceptionObject *earlier = (void *)PyList_GET_ITEM(list, i);
        if (Py_IS_TYPE(earlier, (PyTypeObject *)Cancelled) && !PyTuple_GET_SIZE(earlier->args))
            return true;
    }
    return false;
}

int thread_cancel(Thread *self)
{
    if (self->kind == THREAD_NATIVE) {
        qt_thread_cancel(self->handle);
        return 0;
    }
    PyObject *exception = PyObject_CallNoArgs(Cancelled);
    if (!exception)
        return -1;
    INTERP_SECTION(self);
    bool needed = !has_cancellation(self->interrupts) && !has_cancellation(self->held);
    int status = needed ? thread_interrupt(self, exception) : 0;
    if (!self->ended)
        qt_resume_(&self->task);
    Py_DECREF(exception);
    return Py_MIN(status, 0);
}

static PyObject *cancel_method(Thread *self, PyObject *Py_UNUSED(unused))
{
    return thread_cancel(self) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *thread_stop(Thread *self, PyObject *Py_UNUSED(unused))
{
    if (self->kind == THREAD_PLAIN)
        return PyErr_Format(PyExc_RuntimeError, "cannot stop %R: spawn did not start it", self);
    if (self->ended)
        Py_RETURN_NONE;
    if (self->kind == THREAD_NATIVE)
        qt_thread_stop(self->handle);
    else if (!self->interrupts) /* it is about to unwind, and that must not be held up */
        qt_stop_(&self->task);
    Thread *caller = thread_current();
    return !caller ? NULL : caller == self ? threads_yield_now(NULL, NULL) : Py_NewRef(Py_None);
}

static PyObject *thread_resume(Thread *self, PyObject *Py_UNUSED(unused))
{
    if (self->kind == THREAD_NATIVE)
        qt_thread_resume(self->handle);
    else if (!self->ended)
        qt_resume_(&self->task);
    Py_RETURN_NONE;
}

static PyObject *interrupt_method(Thread *self, PyObject *exception)
{
    if (!PyExceptionInstance_Check(exception) || self->kind == THREAD_NATIVE)
        return PyErr_Format(PyExc_TypeError, "cannot raise %R in %R", exception, self);
    return thread_interrupt(self, exception) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *withdraw_method(Thread *self, PyObject *exception)
{
    thread_withdraw(self, exception);
    Py_RETURN_NONE;
}

static PyObject *thread_on_end(Thread *self, PyObject *callback)
{
    {
        INTERP_SECTION(self);
        if (!self->ended) {
            Py_XSETREF(self->on_end, Py_NewRef(callback));
            Py_RETURN_NONE;
        }
    }
    return PyObject_CallOneArg(callback, (PyObject *)self);
}

static PyObject *take_failure(Thread *self, PyObject *Py_UNUSED(unused))
{
    if (!self->ended || !self->failed)
        Py_RETURN_NONE;
    self->reported = true;
    return Py_NewRef(self->exception);
}

/* On the OS thread that was started for it. */
static PyObject *run_bound(Thread *self, PyObject *Py_UNUSED(unused))
{
    if (self->kind != THREAD_BOUND || !self->function || QT_PEEK(self->task.active))
        return PyErr_Format(PyExc_RuntimeError, "%R is not waiting for an OS thread", self);
    QT_POKE(self->task.active, true);
    /* Put back afterwards, since threading may have entered the present one. */
    PyThreadState *state = PyThreadState_Get();
    PyObject *outer = Py_XNewRef(interp_context(state));
    PyObject *context = self->context;
    self->context = NULL;
    Py_XDECREF(interp_swap_context(state, context));
    PyObject *ready = thread_set_for_os_thread(self) < 0 ? NULL : threads_yield_now(NULL, NULL);
    Py_XDECREF(ready);
    thread_end(self, ready ? thread_call(self) : NULL);
    Py_XDECREF(interp_swap_context(state, outer));
    Py_RETURN_NONE;
}

/* What it waits for: a verb, an object or an address or None, and its innermost frame or None. */
static PyObject *get_wait(Thread *self, void *Py_UNUSED(closure))
{
    INTERP_STOP_OTHERS();
    const char *verb = QT_PEEK(self->task.verb);
    const void *address;
    if (self->kind == THREAD_NATIVE && qt_thread_waits_for_(self->handle, &verb, &address))
        return Py_BuildValue("snO", verb, (Py_ssize_t)address, Py_None);
    if (self->ended || self->kind == THREAD_NATIVE || !(QT_PEEK(self->task.park) & QT_ARMED))
        Py_RETURN_NONE;
    PyObject *awaited = Py_NewRef(self->awaited ? self->awaited : Py_None);
    return Py_BuildValue("sNN", verb, awaited,
                         self->parked_in ? fiber_get_frame(self->parked_in, NULL)
                                         : Py_NewRef(Py_None));
}

/* Attributes. */

static PyObject *thread_repr(Thread *self)
{
    if (self->name)
        return PyUnicode_FromFormat("<Thread %R>", self->name);
    return PyUnicode_FromFormat("<Thread at %p>", self);
}

static PyObject *get_state(Thread *self, void *Py_UNUSED(closure))
{
    static const char *const names[] = {"runnable", "active", "sleeping", "stopped", "zombie"};
    qt_thread_state_t state = QT_THREAD_ZOMBIE;
    if (!self->ended && self->kind == THREAD_NATIVE)
        qt_thread_get_state(self->handle, &state);
    else if (!self->ended)
        state = qt_task_state_(&self->task);
    return PyUnicode_InternFromString(names[state]);
}

static PyObject *get_priority(Thread *self, void *Py_UNUSED(closure))
{
    return PyLong_FromLong(QT_PEEK(self->task.priority));
}

static int set_priority(Thread *self, PyObject *value, void *Py_UNUSED(closure))
{
    int priority;
    if (priority_from(value ? value : Py_None, &priority) < 0)
        return -1;
    QT_POKE(self->task.priority, priority);
    if (self->kind == THREAD_NATIVE)
        qt_thread_set_priority(self->handle, priority);
    return 0;
}

static PyObject *get_id(Thread *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(self->kind == THREAD_NATIVE ? self->handle : self->task.id);
}

static PyObject *get_is_hosted(Thread *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->kind == THREAD_HOSTED);
}

static PyObject *get_core(Thread *self, void *Py_UNUSED(closure))
{
    int index = QT_PEEK(self->core);
    return index < 0 ? Py_NewRef(Py_None) : PyLong_FromLong(index);
}

static PyObject *get_daemon(Thread *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->daemon);
}

static PyObject *get_frame(Thread *self, void *Py_UNUSED(closure))
{
    INTERP_STOP_OTHERS_IF(!this_core || self->task.host != &this_core->host);
    bool waits = self->parked_in && !QT_PEEK(self->task.active);
    return waits ? fiber_get_frame(self->parked_in, NULL) : Py_NewRef(Py_None);
}

static PyObject *get_exception(Thread *self, void *Py_UNUSED(closure))
{
    return Py_NewRef(self->ended && self->exception ? self->exception : Py_None);
}

static PyObject *get_optional(Thread *self, void *offset)
{
    PyObject *value = *(PyObject **)(void *)((char *)self + (size_t)offset);
    return Py_NewRef(value ? value : Py_None);
}

static int set_optional(Thread *self, PyObject *value, void *offset)
{
    PyObject **field = (PyObject **)(void *)((char *)self + (size_t)offset);
    Py_XSETREF(*field, Py_XNewRef(value));
    return 0;
}

static PyObject *get_shields(Thread *self, void *Py_UNUSED(closure))
{
    return PyLong_FromLong(self->shields);
}

static int set_shields(Thread *self, PyObject *value, void *Py_UNUSED(closure))
{
    long count = PyLong_AsLong(value ? value : Py_None);
    if (count >= 0 && count <= UINT16_MAX)
        return thread_set_shields(self, (uint16_t)count);
    if (!PyErr_Occurred())
        PyErr_SetString(PyExc_RuntimeError, "too many shields, one inside the other");
    return -1;
}

static int set_deadline(Thread *self, PyObject *value, void *Py_UNUSED(closure))
{
    qt_time_t deadline = !value || value == Py_None ? QT_FOREVER : PyLong_AsLongLong(value);
    if (deadline == -1 && PyErr_Occurred())
        return -1;
    self->deadline = deadline;
    return 0;
}

static PyMethodDef thread_methods[] = {
    {"join", METHOD(thread_join), KEYWORDS,
     PyDoc_STR("join($self, /, timeout=None)\n--\n\n"
               "Wait for the thread to end. Return its result, or raise its exception.")},
    {"cancel", METHOD(cancel_method), METH_NOARGS,
     PyDoc_STR("cancel($self, /)\n--\n\n"
               "Raise Cancelled in the thread's present or next blocking call.")},
    {"stop", METHOD(thread_stop), METH_NOARGS,
     PyDoc_STR("stop($self, /)\n--\n\nKeep the thread from running until it is resumed.")},
    {"resume", METHOD(thread_resume), METH_NOARGS,
     PyDoc_STR("resume($self, /)\n--\n\nLet a stopped thread run again.")},
    {"__class_getitem__", Py_GenericAlias, METH_O | METH_CLASS, NULL},
    {"_wait", METHOD(thread_wait), METH_O, NULL},
    {"_interrupt", METHOD(interrupt_method), METH_O, NULL},
    {"_withdraw", METHOD(withdraw_method), METH_O, NULL},
    {"_on_end", METHOD(thread_on_end), METH_O, NULL},
    {"_take_failure", METHOD(take_failure), METH_NOARGS, NULL},
    {"_run_bound", METHOD(run_bound), METH_NOARGS, NULL},
    {0},
};

#define FIELD(name) (void *)offsetof(Thread, name)

static PyGetSetDef thread_getset[] = {
    {"name", (getter)get_optional, NULL, PyDoc_STR("A name for reports, or None."), FIELD(name)},
    {"state", (getter)get_state, NULL,
     PyDoc_STR("'runnable', 'active', 'sleeping', 'stopped' or 'zombie'."), NULL},
    {"priority", (getter)get_priority, (setter)set_priority,
     PyDoc_STR("The highest runs first. A change applies when it is next queued."), NULL},
    {"core", (getter)get_core, NULL,
     PyDoc_STR("The core that it runs on, counted from 0. None until it starts, and for a bound or "
               "C thread."),
     NULL},
    {"_daemon", (getter)get_daemon, NULL, NULL, NULL},
    {"_frame", (getter)get_frame, NULL, NULL, NULL},
    {"_id", (getter)get_id, NULL, NULL, NULL},
    {"_is_hosted", (getter)get_is_hosted, NULL, NULL, NULL},
    {"_waits_for", (getter)get_wait, NULL, NULL, NULL},
    {"_run", (getter)get_optional, NULL, NULL, FIELD(run)},
    {"_exception", (getter)get_exception, NULL, NULL, NULL},
    {"_scopes", (getter)get_optional, (setter)set_optional, NULL, FIELD(scopes)},
    {"_locals", (getter)get_optional, (setter)set_optional, NULL, FIELD(locals)},
    {"_shields", (getter)get_shields, (setter)set_shields, NULL, NULL},
    {"_deadline", NULL, (setter)set_deadline, NULL, NULL},
    {0},
};

PyTypeObject Thread_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.threads.Thread",
    .tp_doc = PyDoc_STR("A thread, as spawn, spawn_native and current return it."),
    .tp_basicsize = sizeof(Thread),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_weaklistoffset = offsetof(Thread, weakrefs),
    .tp_traverse = (traverseproc)thread_traverse,
    .tp_clear = (inquiry)thread_clear,
    .tp_finalize = (destructor)thread_report,
    .tp_dealloc = (destructor)thread_dealloc,
    .tp_repr = (reprfunc)thread_repr,
    .tp_methods = thread_methods,
    .tp_getset = thread_getset,
};
