/* What every blocking call shares: who is calling, for how long, and what can interrupt it. */
#include "python/threads/threads.h"

#include <math.h>

/* An outcome that the scheduler itself never gives. */
#define REFUSED EWOULDBLOCK

/* OS threads. */

PyObject *threads_key;

int thread_set_for_os_thread(Thread *thread)
{
    PyObject *dict = PyThreadState_GetDict();
    if (!dict) {
        PyErr_NoMemory();
        return -1;
    }
    return PyDict_SetItem(dict, threads_key, (PyObject *)thread);
}

Thread *thread_of_os_thread(void)
{
    PyObject *dict = PyThreadState_GetDict();
    Thread *thread = dict ? (Thread *)PyDict_GetItem(dict, threads_key) : NULL;
    if (thread || !(thread = thread_new(THREAD_PLAIN)))
        return thread;
    int status = thread_set_for_os_thread(thread);
    Py_DECREF(thread);
    return status < 0 ? NULL : thread;
}

unsigned long threads_main_ident;

static bool handles_signals(void)
{
    return PyThread_get_thread_ident() == threads_main_ident;
}

/* Only the main thread runs signal handlers, so these need not be per thread. */
static PyThreadState *listener;
static PyObject *handler_error;

/* The wait stays in its queue meanwhile, so a handler that blocks does so as a stand-in. */
static bool run_handlers(qt_task_t *task)
{
    PyThreadState *state = listener;
    PyEval_RestoreThread(state);
    Thread *self = (Thread *)Py_NewRef(thread_of(task)), *stand_in = thread_new(THREAD_PLAIN);
    PyObject *error = handler_error;
    handler_error = NULL;
    if (!error && stand_in && thread_set_for_os_thread(stand_in) == 0) {
        stand_in->task.id = task->id;
        PyErr_CheckSignals();
        error = interp_take_error();
        (void)thread_set_for_os_thread(self); /* the key is there, so it cannot fail */
    }
    PyErr_Clear();
    Py_XDECREF(stand_in);
    Py_DECREF(self);
    handler_error = error;
    listener = PyEval_SaveThread();
    return error != NULL;
}

static int raise_later(void *exception)
{
    interp_put_error(exception);
    return -1;
}

void thread_block_os(qt_task_t *task, qt_time_t deadline)
{
    /* Code that runs between two turns would hold up every thread of the run. */
    if (this_core && qt_disarm(task, REFUSED))
        return;
    bool listens = handles_signals();
    task->on_signal = listens ? run_handlers : NULL;
    PyThreadState *state = PyEval_SaveThread();
    if (listens)
        listener = state;
    qt_block_os_thread_(task, deadline, true);
    PyEval_RestoreThread(state);
    /* If the wait succeeded after all, its result has to be returned first. */
    if (listens && handler_error && task->outcome != EINTR) {
        if (Py_AddPendingCall(raise_later, handler_error) < 0)
            Py_DECREF(handler_error);
        handler_error = NULL;
    }
}

/* Interruptions. The list is null exactly while there are none, and QT_CANCEL is set while there
 * are some. */

/* Only a cancellation from outside the innermost shield is. */
static bool is_held_back(Thread *thread, PyObject *exception)
{
    if (likely(!thread->shields) || !Py_IS_TYPE(exception, (PyTypeObject *)Cancelled))
        return false;
    PyObject *passes = PyObject_GetAttrString(exception, "_shields");
    long count = passes && PyLong_CheckExact(passes) ? PyLong_AsLong(passes) : 0;
    Py_XDECREF(passes);
    PyErr_Clear();
    return count < thread->shields;
}

int thread_interrupt(Thread *thread, PyObject *exception)
{
    PyObject *spare = PyList_New(0); /* first, since it may run the collector */
    if (!spare)
        return -1;
    INTERP_SECTION(thread);
    bool holds = is_held_back(thread, exception);
    PyObject *list = holds ? thread->held : thread->interrupts;
    int status = thread->ended ? 1 : PyList_Append(list ? list : spare, exception);
    if (status == 0 && !list && holds)
        thread->held = Py_NewRef(spare);
    else if (status == 0 && !list)
        thread->interrupts = Py_NewRef(spare);
    if (status == 0 && !holds)
        qt_cancel_(&thread->task);
    Py_DECREF(spare);
    return status;
}

int thread_set_shields(Thread *thread, uint16_t shields)
{
    INTERP_SECTION(thread);
    PyObject *lists[] = {thread->held, thread->interrupts ? thread_take_interrupts(thread) : NULL};
    int status = 0;
    thread->held = NULL;
    thread->shields = shields;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(lists); i++) {
        for (Py_ssize_t j = 0; status >= 0 && lists[i] && j < PyList_GET_SIZE(lists[i]); j++)
            status = thread_interrupt(thread, PyList_GET_ITEM(lists[i], j));
        Py_XDECREF(lists[i]);
    }
    return Py_MIN(status, 0);
}

PyObject *thread_take_interrupts(Thread *thread)
{
    INTERP_SECTION(thread);
    qt_forget_cancel_(&thread->task);
    return atomic_exchange(&thread->interrupts, NULL);
}

/* Takes away `wanted`, or the first for null. Returns the reference, or null if it is not there. */
static PyObject *take_interrupt(Thread *thread, PyObject *wanted)
{
    INTERP_SECTION(thread);
    PyObject *list = thread->interrupts;
    for (Py_ssize_t i = 0; list && i < PyList_GET_SIZE(list); i++) {
        PyObject *exception = PyList_GET_ITEM(list, i);
        if (wanted && exception != wanted)
            continue;
        Py_INCREF(exception);
        if (PyList_GET_SIZE(list) == 1) {
            Py_DECREF(thread_take_interrupts(thread));
        } else {
            atomic_fetch_or(&thread->task.requests, QT_CANCEL);
            if (PyList_SetSlice(list, i, i + 1, NULL) < 0)
                PyErr_Clear();
        }
        return exception;
    }
    return NULL;
}

void thread_withdraw(Thread *thread, PyObject *exception)
{
    Py_XDECREF(take_interrupt(thread, exception));
    INTERP_SECTION(thread);
    for (Py_ssize_t i = thread->held ? PyList_GET_SIZE(thread->held) : 0; i--;)
        if (PyList_GET_ITEM(thread->held, i) == exception &&
            PyList_SetSlice(thread->held, i, i + 1, NULL) < 0)
            PyErr_Clear();
}

/* Steals `exception`. As a raise statement does, it chains the one being handled. */
static int raise_instance(PyObject *exception)
{
    if (exception) {
        PyErr_SetObject((PyObject *)Py_TYPE(exception), exception);
        Py_DECREF(exception);
    }
    return -1;
}

static int raise_interrupt(Thread *self)
{
    PyObject *exception = take_interrupt(self, NULL);
    return raise_instance(exception ? exception : PyObject_CallNoArgs(Cancelled));
}

static int raise_expiry(Thread *self)
{
    return raise_instance(call_support("expire", "(O)", self));
}

/* The thread may be between two rounds of a wait, whose state the function's own must leave alone.
 */
void thread_call_between_waits(Thread *self, PyObject *(*function)(Thread *self, int number),
                               int number)
{
    PyObject *awaited = self->awaited, *in_flight = interp_take_error();
    bool retaking = self->retaking;
    qt_time_t deadline = self->deadline;
    self->retaking = false;
    self->deadline = QT_FOREVER;
    PyObject *result = function(self, number);
    PyObject *error = result ? NULL : interp_take_error();
    if (error && thread_interrupt(self, error) < 0)
        PyErr_WriteUnraisable(error);
    Py_XDECREF(error);
    Py_XDECREF(result);
    self->awaited = awaited;
    self->retaking = retaking;
    self->deadline = deadline;
    if (in_flight)
        interp_put_error(in_flight);
}

int thread_raise_due(Thread *self)
{
    if (self->interrupts)
        return raise_interrupt(self);
    return qt_time_now() >= self->deadline ? raise_expiry(self) : 0;
}

/* Waits. */

int deadline_from_seconds(PyObject *seconds, qt_time_t *deadline)
{
    double nanoseconds = seconds == Py_None ? INFINITY : ceil(PyFloat_AsDouble(seconds) * 1e9);
    if (nanoseconds < 0 && PyErr_Occurred())
        return -1;
    if (isnan(nanoseconds)) {
        PyErr_SetString(PyExc_ValueError, "a time in seconds cannot be NaN");
        return -1;
    }
    *deadline = nanoseconds <= 0      ? QT_NOWAIT
                : nanoseconds >= 9e18 ? QT_FOREVER
                                      : qt_time_after((int64_t)nanoseconds);
    return 0;
}

int wait_failed(const Wait *wait, int outcome)
{
    switch (outcome) {
    case ETIMEDOUT:
        return wait->scoped ? raise_expiry(wait->self) : 0;
    case ECANCELED:
        return raise_interrupt(wait->self);
    case EINTR:
        interp_put_error(handler_error);
        handler_error = NULL;
        break;
    case REFUSED:
        PyErr_SetString(PyExc_RuntimeError,
                        "cannot block here: this code, perhaps a signal handler or a finalizer, is "
                        "running between threads; spawn a thread to do it");
        break;
    case EDEADLK:
        PyErr_SetString(PyExc_RuntimeError, "this thread already holds the lock for writing");
        break;
    default:
        errno = outcome;
        PyErr_SetFromErrno(PyExc_OSError);
    }
    return -1;
}

PyObject *threads_yield_now(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Thread *self = thread_current();
    if (unlikely(!self) || thread_may_park(self) < 0)
        return NULL;
    if (qt_has(&self->task, QT_HAS_HANDLERS))
        qt_run_handlers_(&self->task);
    if (likely(self->kind == THREAD_HOSTED)) {
        thread_yield(self);
    } else {
        PyThreadState *state = PyEval_SaveThread();
        qt_obey_stop_(&self->task, true);
        sched_yield();
        PyEval_RestoreThread(state);
    }
    if (qt_has(&self->task, QT_HAS_HANDLERS)) /* which may be why it has its turn again */
        qt_run_handlers_(&self->task);
    return thread_check(self) < 0 ? NULL : Py_NewRef(Py_None);
}

PyObject *threads_sleep(PyObject *module, PyObject *seconds)
{
    double length = PyFloat_AsDouble(seconds);
    qt_time_t deadline;
    Wait wait;
    if (length < 0)
        return PyErr_Occurred() ? NULL
                                : PyErr_Format(PyExc_ValueError, "cannot sleep for %R s", seconds);
    if (length == 0)
        return threads_yield_now(module, NULL);
    if (deadline_from(seconds, &deadline) < 0 || wait_begin(&wait, deadline, NULL) < 0)
        return NULL;
    int outcome = qt_sleep_(wait.task, wait.deadline);
    return wait_end(&wait, outcome ? outcome : ETIMEDOUT) < 0 ? NULL : Py_NewRef(Py_None);
}
