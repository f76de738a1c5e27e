/* Python threads as listeners of services/signals.c. qt/services/_signals.py has the handlers, and
 * checks the arguments. A set of signals is an int, as in C. */
#include "python/services/services.h"

static PyObject *call_handler(Thread *self, int number)
{
    PyObject *module = PyImport_ImportModule("qt.services._signals");
    PyObject *result =
        module ? PyObject_CallMethod(module, "run_handler", "iO", number, self) : NULL;
    Py_XDECREF(module);
    return result;
}

static void run_handler(qt_task_t *task, int number)
{
    thread_call_between_waits(thread_of(task), call_handler, number);
}

static Thread *thread_with_mask(void)
{
    Thread *self = thread_current();
    if (!self || self->run)
        return self;
    PyErr_SetString(PyExc_RuntimeError,
                    "only a thread of threads.run has a signal mask of its own");
    return NULL;
}

static void stop_listening(PyObject *capsule)
{
    Thread *thread = PyCapsule_GetPointer(capsule, NULL);
    qt_signals_end_(&thread->task);
    Py_DECREF(thread);
}

/* Returns None, or an object that the caller must keep for as long as it has any signal unmasked.
 */
static PyObject *listen_for_signals(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Thread *self = thread_with_mask();
    if (self && self->task.listener)
        Py_RETURN_NONE;
    PyObject *capsule = self ? PyCapsule_New(self, NULL, stop_listening) : NULL;
    if (capsule)
        Py_INCREF(self);
    INTERP_SHARED_SECTION();
    if (!qt_runtime_signals_.run)
        qt_runtime_signals_.run = run_handler;
    return capsule;
}

/* These calls are no place for a cancellation, so they raise only what a handler has. */
static int check_handlers(Thread *self, bool was_interrupted)
{
    return was_interrupted || !self->interrupts ? 0 : thread_raise_due(self);
}

/* By position: those to mask, and those to unmask. Returns those that were unmasked before. */
static PyObject *change_mask(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned long long mask, unmask;
    Thread *self = PyArg_ParseTuple(args, "KK", &mask, &unmask) ? thread_with_mask() : NULL;
    if (!self)
        return NULL;
    qt_signal_set_t before = qt_unmasked(&self->task);
    bool was_interrupted = self->interrupts;
    if (qt_signals_change_mask_(&self->task, mask, unmask))
        return PyErr_NoMemory();
    return check_handlers(self, was_interrupted) < 0 ? NULL : PyLong_FromUnsignedLongLong(before);
}

static PyObject *get_pending(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Thread *self = thread_current();
    return !self ? NULL
                 : PyLong_FromUnsignedLongLong(atomic_load(&qt_runtime_signals_.pending) |
                                               atomic_load(&self->task.pending));
}

static PyObject *send_to_thread(PyObject *Py_UNUSED(module), PyObject *args)
{
    Thread *thread;
    int number;
    Thread *self =
        PyArg_ParseTuple(args, "O!i", &Thread_Type, &thread, &number) ? thread_current() : NULL;
    if (!self)
        return NULL;
    bool was_interrupted = self->interrupts;
    qt_signals_send_(&thread->task, number);
    if (thread != self)
        Py_RETURN_NONE;
    qt_run_handlers_(&self->task);
    return check_handlers(self, was_interrupted) < 0 ? NULL : Py_NewRef(Py_None);
}

/* A handler for signal.signal. */
static PyObject *send_to_process(PyObject *Py_UNUSED(module), PyObject *args)
{
    int number;
    PyObject *frame;
    if (!PyArg_ParseTuple(args, "iO", &number, &frame))
        return NULL;
    if (number < 1 || number > 64)
        return PyErr_Format(PyExc_ValueError, "there is no signal %d", number);
    qt_services_start_();
    qt_signals_raise_(number);
    Py_RETURN_NONE;
}

static PyObject *discard_pending(PyObject *Py_UNUSED(module), PyObject *signals)
{
    qt_signal_set_t set = PyLong_AsUnsignedLongLong(signals);
    if (PyErr_Occurred())
        return NULL;
    atomic_fetch_and(&qt_runtime_signals_.pending, ~set);
    Py_RETURN_NONE;
}

static PyObject *after_fork(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Thread *self = thread_current();
    if (!self)
        return NULL;
    qt_signals_carry_on_(&self->task);
    Py_RETURN_NONE;
}

PyMethodDef signal_functions[] = {
    {"listen_for_signals", listen_for_signals, METH_NOARGS, NULL},
    {"change_mask", change_mask, METH_VARARGS, NULL},
    {"get_pending", get_pending, METH_NOARGS, NULL},
    {"send_to_thread", send_to_thread, METH_VARARGS, NULL},
    {"send_to_process", send_to_process, METH_VARARGS, NULL},
    {"discard_pending", discard_pending, METH_O, NULL},
    {"signals_after_fork", after_fork, METH_NOARGS, NULL},
    {0},
};
