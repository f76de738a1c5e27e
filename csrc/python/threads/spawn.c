/* Starting threads. A hosted one gets its fiber and its stack only at its first turn, so it can be
 * spawned from another OS thread, and a burst of short threads shares a few warm stacks. */
#include "python/threads/threads.h"

#include "python/core/stack.h"

int (*_Atomic threads_on_spawn)(Thread *child);

typedef struct {
    int priority;
    int bound, daemon, stay;
    size_t stack_size;
    PyObject *name; /* borrowed; a str or null */
} options_t;

int priority_from(PyObject *object, int *priority)
{
    int overflow;
    long value = PyLong_AsLongAndOverflow(object, &overflow);
    if (value == -1 && PyErr_Occurred())
        return -1;
    if (overflow || value < QT_PRIORITY_MIN || value > QT_PRIORITY_MAX) {
        PyErr_Format(PyExc_ValueError, "priority must be from %d to %d, not %R", QT_PRIORITY_MIN,
                     QT_PRIORITY_MAX, object);
        return -1;
    }
    *priority = (int)value;
    return 0;
}

static int parse_options(const char *function, PyObject *const *values, PyObject *kwnames,
                         options_t *options)
{
    enum { PRIORITY, BOUND, NAME, STACK_SIZE, DAEMON, STAY, COUNT };
    static const char *const names[] = {"priority", "bound", "name", "stack_size",
                                        "daemon",   "stay",  NULL};
    PyObject *given[COUNT];
    if (parse_arguments(function, names, 0, values, 0, kwnames, given) < 0 ||
        (given[PRIORITY] && priority_from(given[PRIORITY], &options->priority) < 0) ||
        (given[BOUND] && (options->bound = PyObject_IsTrue(given[BOUND])) < 0) ||
        (given[DAEMON] && (options->daemon = PyObject_IsTrue(given[DAEMON])) < 0) ||
        (given[STAY] && (options->stay = PyObject_IsTrue(given[STAY])) < 0) ||
        stack_size_from(given[STACK_SIZE], QT_STACK_MIN, &options->stack_size) < 0)
        return -1;
    options->name = given[NAME] == Py_None ? NULL : given[NAME];
    if (options->name && !PyUnicode_Check(options->name)) {
        PyErr_SetString(PyExc_TypeError, "a thread's name must be a str or None");
        return -1;
    }
    return 0;
}

static Thread *new_thread(thread_kind_t kind, const options_t *options)
{
    Thread *thread = thread_new(kind);
    if (!thread)
        return NULL;
    QT_POKE(thread->task.priority, options->priority);
    thread->stack_size = options->stack_size;
    QT_POKE(thread->daemon, options->daemon);
    /* An exact str, so that printing a thread runs no user code. */
    if (options->name && !(thread->name = PyUnicode_FromObject(options->name)))
        Py_CLEAR(thread);
    return thread;
}

/* The last step that can fail for a hosted thread. Runs no Python code on success. */
static int join_run(Thread *thread)
{
    Core *core = this_core;
    if (unlikely(!core)) {
        Thread *spawner = thread_of_os_thread();
        if (!spawner)
            return -1;
        core = spawner->run ? spawner->run->cores[0] : NULL;
    }
    Run *run = core ? core->run : NULL;
    if (unlikely(!run || run->closed)) {
        PyErr_SetString(PyExc_RuntimeError,
                        "cannot spawn here: only a thread of a threads.run in progress can");
        return -1;
    }
    thread->run = (Run *)Py_NewRef(run);
    if (thread->task.kind == QT_TASK_HOSTED)
        thread->task.host = &core->host;
    Py_INCREF(thread);
    lock_briefly(&run->lock);
    QT_POKE(thread->daemon, thread->daemon || run->unwinding);
    run->essential += !thread->daemon;
    qt_list_push_back(&run->threads, &thread->link);
    unlock_briefly(&run->lock);
    return 0;
}

/* The first thread of a run is its main one. */
static void become_main(Thread *thread)
{
    Run *run = thread->run;
    INTERP_SECTION(run);
    run->main = (Thread *)Py_NewRef(thread);
    run->has_begun = thread->is_main = true;
}

int threads_adopt_caller(Core *core, PyObject *loop)
{
    Fiber *own = core->loop, *fiber = fiber_new(&fiber_plain_kind, loop, own);
    Thread *thread = fiber && fiber_prepare(fiber) == 0 ? thread_new(THREAD_HOSTED) : NULL;
    int status = thread && (thread->name = PyUnicode_FromString("main")) ? join_run(thread) : -1;
    if (status == 0) {
        become_main(thread);
        thread->root = own;
        thread->parked_in = (Fiber *)Py_NewRef(own);
        QT_POKE(thread->core, 0);
        QT_POKE(thread->task.active, true);
        QT_POKE(core->load, 1);
        core->loop = (Fiber *)Py_NewRef(fiber);
        core->current = core->turn = thread;
        core->turn_began = qt_time_now();
    }
    Py_XDECREF(thread);
    Py_XDECREF(fiber);
    return status;
}

/* Keeps the exception, and takes back a thread that never started. */
static PyObject *undo_spawn(Thread *thread)
{
    thread->reported = true;
    PyObject *exception = interp_take_error();
    thread_end(thread, Py_NewRef(Py_None));
    Py_DECREF(thread);
    interp_put_error(exception);
    return NULL;
}

static int set_call(Thread *thread, PyObject *const *args, Py_ssize_t nargs)
{
    PyObject *context = interp_context(PyThreadState_Get());
    thread->function = Py_NewRef(args[0]);
    if ((context && PyObject_Length(context) && !(thread->context = PyContext_Copy(context))) ||
        (nargs > 1 && !(thread->args = PyTuple_New(nargs - 1))))
        return -1;
    for (Py_ssize_t i = 1; i < nargs; i++)
        PyTuple_SET_ITEM(thread->args, i - 1, Py_NewRef(args[i]));
    return 0;
}

static PyObject *start_bound(Thread *thread)
{
    PyObject *started = call_support("start_bound", "(On)", thread, (Py_ssize_t)thread->stack_size);
    Py_XDECREF(started);
    if (started)
        return (PyObject *)thread;
    if (thread->ended || QT_PEEK(thread->task.active) ||
        QT_PEEK(thread->task.park)) { /* Ctrl-C came after the start */
        Py_DECREF(thread);
        return NULL;
    }
    return undo_spawn(thread);
}

PyObject *threads_spawn(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                        PyObject *kwnames)
{
    options_t options = {0};
    if (kwnames && parse_options("spawn", args + nargs, kwnames, &options) < 0)
        return NULL;
    if (nargs < 1 || !PyCallable_Check(args[0]))
        return PyErr_Format(PyExc_TypeError, "a thread's function must be callable, not %.100s",
                            nargs ? Py_TYPE(args[0])->tp_name : "missing");
    Thread *thread = new_thread(options.bound ? THREAD_BOUND : THREAD_HOSTED, &options);
    if (!thread || set_call(thread, args, nargs) < 0 || join_run(thread) < 0) {
        Py_XDECREF(thread);
        return NULL;
    }
    if (unlikely(!thread->run->has_begun))
        become_main(thread);
    if (unlikely(options.bound))
        return start_bound(thread);
    if (unlikely(threads_on_spawn) && threads_on_spawn(thread) < 0)
        return undo_spawn(thread);
    /* An engine runs one thread at a time, so its threads would gain nothing by spreading. */
    if (thread->run->core_count > 1)
        cores_place(thread, options.stay || thread->is_main || qt_has(&thread->task, QT_IN_ENGINE));
    else
        qt_host_ready_(thread->task.host, &thread->task);
    return (PyObject *)thread;
}

/* By position: the function's address, its argument, and what must outlive the thread. */
PyObject *threads_spawn_native(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                               PyObject *kwnames)
{
    options_t options = {0};
    if (nargs != 3)
        return PyErr_Format(PyExc_TypeError, "spawn_native() takes 3 positional arguments");
    uintptr_t function = (uintptr_t)PyLong_AsUnsignedLongLongMask(args[0]);
    uintptr_t argument = (uintptr_t)PyLong_AsUnsignedLongLongMask(args[1]);
    if (PyErr_Occurred() ||
        (kwnames && parse_options("spawn_native", args + nargs, kwnames, &options) < 0))
        return NULL;
    qt_thread_options_t c_options = {
        .stack_size = options.stack_size,
        .priority = options.priority,
        .flags = options.bound ? QT_THREAD_BOUND : 0,
    };
    if (options.name && !(c_options.name = PyUnicode_AsUTF8(options.name)))
        return NULL;
    Thread *thread = new_thread(THREAD_NATIVE, &options);
    if (!thread || join_run(thread) < 0) {
        Py_XDECREF(thread);
        return NULL;
    }
    thread->args = Py_NewRef(args[2]);
    int error = qt_thread_spawn(&thread->handle, (qt_thread_function_t *)function, (void *)argument,
                                &c_options);
    if (error) {
        errno = error;
        PyErr_SetFromErrno(error == ENOMEM ? PyExc_MemoryError : PyExc_OSError);
        return undo_spawn(thread);
    }
    if (!qt_thread_watch_(thread->handle, &thread->task))
        qt_host_ready_(thread->task.host, &thread->task);
    return (PyObject *)thread;
}
