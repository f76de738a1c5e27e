/* Safepoints, engines, stopping the world and message boxes. */
#include "python/services/services.h"

/* Safepoints. A host has no monitor to time its slices, so a thread that has rivals reads the
 * clock. Its slice starts at the first safepoint at which it has them. */

static bool slice_is_over(qt_task_t *task, bool has_rivals)
{
    static _Thread_local struct {
        uint64_t thread;
        qt_time_t end;
    } slice;
    bool going = has_rivals && slice.thread == task->id;
    bool over = going && qt_time_now() >= slice.end;
    if (has_rivals && !going)
        slice.end = qt_time_after(QT_PEEK(qt_time_slice_));
    slice.thread = has_rivals && !over ? task->id : 0;
    return over;
}

static bool is_displaced(qt_task_t *task)
{
    qt_host_gather(task->host);
    Core *core = this_core;
    uint64_t levels = core->host.queue.occupied;
    if (unlikely(QT_PEEK(core->unstarted.length))) {
        lock_briefly(&core->lock);
        levels |= core->unstarted.occupied;
        unlock_briefly(&core->lock);
    }
    uint64_t rivals = levels >> qt_level_of(task);
    return (rivals > 1 && QT_PEEK(qt_preempts_by_priority_)) || qt_has(task, QT_STOP) ||
           (QT_PEEK(qt_time_slice_) && slice_is_over(task, rivals));
}

static PyObject *safepoint(PyObject *module, PyObject *Py_UNUSED(unused))
{
    Thread *self = thread_current();
    if (!self)
        return NULL;
    qt_task_t *task = &self->task;
    qt_run_handlers_(task);
    if (self->kind == THREAD_HOSTED && qt_has(task, QT_IN_ENGINE)) {
        qt_engine_safepoint_(task, is_displaced(task));
        qt_run_handlers_(task);
    } else if (self->kind == THREAD_HOSTED ? is_displaced(task) : qt_has(task, QT_STOP)) {
        return threads_yield_now(module, NULL);
    }
    return thread_check(self) < 0 ? NULL : Py_NewRef(Py_None);
}

/* Engines. */

typedef struct {
    PyObject_HEAD
    qt_engine_t *engine;
} Engine;

/* By position: the parent or None, the budget, and whether that counts steps. */
static PyObject *engine_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    PyObject *parent;
    long long budget;
    int steps;
    if (!PyArg_ParseTuple(args, "OLp", &parent, &budget, &steps))
        return NULL;
    if (parent != Py_None && !Py_IS_TYPE(parent, type))
        return PyErr_Format(PyExc_TypeError, "an engine's parent must be an Engine or None");
    Engine *self = (Engine *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    int error =
        qt_engine_create(&self->engine, parent == Py_None ? NULL : ((Engine *)parent)->engine,
                         budget, steps ? QT_ENGINE_STEPS : 0);
    if (!error)
        return (PyObject *)self;
    Py_DECREF(self);
    return raise_errno(error);
}

static void engine_dealloc(Engine *self)
{
    qt_engine_release(self->engine);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *engine_used(Engine *self, void *Py_UNUSED(closure))
{
    return PyLong_FromLongLong(qt_engine_used(self->engine));
}

static PyObject *engine_address(Engine *self, void *Py_UNUSED(closure))
{
    return PyLong_FromVoidPtr(self->engine);
}

static PyGetSetDef engine_getset[] = {
    {"used", (getter)engine_used, NULL, NULL, NULL},
    {"address", (getter)engine_address, NULL, NULL, NULL},
    {0},
};

PyTypeObject Engine_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.services._services.Engine",
    .tp_basicsize = sizeof(Engine),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = engine_new,
    .tp_dealloc = (destructor)engine_dealloc,
    .tp_getset = engine_getset,
};

static int inherit_engine(Thread *child)
{
    Thread *parent = this_core ? this_core->current : NULL;
    if (!parent || qt_engine_inherit_(&child->task, &parent->task) == 0)
        return 0;
    PyErr_NoMemory();
    return -1;
}

static PyObject *enter_engine(PyObject *Py_UNUSED(module), PyObject *engine)
{
    if (engine != Py_None && !Py_IS_TYPE(engine, &Engine_Type))
        return PyErr_Format(PyExc_TypeError, "expected an engine or None");
    Thread *self = thread_current();
    if (!self)
        return NULL;
    threads_on_spawn = inherit_engine;
    int error =
        qt_engine_enter_(&self->task, engine == Py_None ? NULL : ((Engine *)engine)->engine);
    if (error == EPERM)
        return PyErr_Format(PyExc_RuntimeError, "an engine takes only unbound threads of a run");
    return error ? raise_errno(error) : thread_check(self) < 0 ? NULL : Py_NewRef(Py_None);
}

/* Stopping the world. */

typedef struct {
    PyObject_HEAD
    PyObject *timeout; /* a float or None */
    bool entered, stopped;
    unsigned long ident; /* of the OS thread that stopped it */
} StoppedWorld;

static PyObject *world_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    PyObject *timeout;
    if (!PyArg_ParseTuple(args, "O", &timeout))
        return NULL;
    double seconds = timeout == Py_None ? Py_HUGE_VAL : PyFloat_AsDouble(timeout);
    StoppedWorld *self = PyErr_Occurred() ? NULL : (StoppedWorld *)type->tp_alloc(type, 0);
    if (self && !(self->timeout = PyFloat_FromDouble(seconds)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

/* The C library lets one OS thread's stops nest, and all the threads of a run share theirs. So
 * Python's stoppers first take turns here. */
static struct {
    qt_mutex_t mutex;
    unsigned depth; /* the holder's */
    uint32_t epoch;
} turn;

static int take_turn(const Wait *wait)
{
    if (turn.epoch != qt_epoch_ && !qt_local_()->stops) /* any holder stayed behind in a fork */
        memset(&turn, 0, sizeof turn);
    turn.epoch = qt_epoch_;
    int error = qt_mutex_owner_(&turn.mutex) == wait->task->id
                    ? 0
                    : qt_mutex_acquire_(wait->task, &turn.mutex, 0, wait->deadline);
    if (!error)
        turn.depth++;
    return wait_end_or_raise(wait, error);
}

static void end_turn(void)
{
    if (--turn.depth == 0)
        qt_mutex_release_(&turn.mutex, QT_ANY_OWNER);
}

static bool handler_raises(void *saved)
{
    PyEval_RestoreThread(saved);
    bool raised = PyErr_CheckSignals() < 0;
    PyEval_SaveThread();
    return raised;
}

/* Without the GIL, since a C thread may need it to reach a safepoint. */
static PyObject *world_enter(StoppedWorld *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    qt_time_t deadline;
    Wait wait;
    if (deadline_from(self->timeout, &deadline) < 0 || wait_begin(&wait, deadline, NULL) < 0)
        return NULL;
    if (self->entered)
        return PyErr_Format(PyExc_RuntimeError, "this stop is in use; call stop_world again");
    self->entered = true;
    if (take_turn(&wait) < 0) {
        self->entered = false;
        return NULL;
    }
    PyThreadState *state = PyEval_SaveThread();
    int error = qt_world_stop_(wait.deadline, handler_raises, state);
    PyEval_RestoreThread(state);
    self->entered = self->stopped = !error;
    if (error)
        end_turn();
    self->ident = PyThread_get_thread_ident();
    if (error == EDEADLK)
        return PyErr_Format(PyExc_RuntimeError, "this OS thread is waiting for a stop already");
    return error == EINTR || wait_end_or_raise(&wait, error) < 0 ? NULL : Py_NewRef(self);
}

static bool is_ours(StoppedWorld *self)
{
    return self->stopped && self->ident == PyThread_get_thread_ident();
}

static PyObject *refuse_stranger(void)
{
    return PyErr_Format(PyExc_RuntimeError, "this OS thread has not stopped the world");
}

static PyObject *world_exit(StoppedWorld *self, PyObject *Py_UNUSED(args))
{
    INTERP_SHARED_SECTION();
    if (!is_ours(self))
        return refuse_stranger();
    self->entered = self->stopped = false;
    PyThreadState *state = PyEval_SaveThread(); /* a C thread may have to wait for the next stop */
    qt_world_resume();
    PyEval_RestoreThread(state);
    end_turn();
    Py_RETURN_NONE;
}

static void world_dealloc(StoppedWorld *self)
{
    if (is_ours(self))
        Py_XDECREF(world_exit(self, NULL));
    Py_XDECREF(self->timeout);
    Py_TYPE(self)->tp_free(self);
}

static void add_stack(const qt_world_stack_t *stack, void *list)
{
    PyObject *item = PyErr_Occurred()
                         ? NULL
                         : Py_BuildValue("KNNy#", (unsigned long long)stack->thread,
                                         PyLong_FromVoidPtr((void *)stack->low),
                                         PyLong_FromVoidPtr((void *)stack->high), stack->words,
                                         (Py_ssize_t)(stack->word_count * sizeof(void *)));
    if (item)
        PyList_Append(list, item);
    Py_XDECREF(item);
}

static PyObject *world_stacks(StoppedWorld *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    PyObject *module = PyImport_ImportModule("qt.services._runtime");
    PyObject *list = !module ? NULL : is_ours(self) ? PyList_New(0) : refuse_stranger();
    if (list) {
        bool paused = interp_pause_collector(); /* a finalizer could resume the world */
        qt_world_each_stack(add_stack, list);
        interp_resume_collector(paused);
    }
    PyObject *stacks = PyErr_Occurred() ? NULL : PyObject_CallMethod(module, "describe", "O", list);
    Py_XDECREF(list);
    Py_XDECREF(module);
    return stacks;
}

static PyMethodDef world_methods[] = {
    {"__enter__", METHOD(world_enter), METH_NOARGS, NULL},
    {"__exit__", METHOD(world_exit), METH_VARARGS, NULL},
    {"stacks", METHOD(world_stacks), METH_NOARGS,
     PyDoc_STR("stacks($self, /)\n--\n\nA LiveStack for each C thread.")},
    {0},
};

PyTypeObject StoppedWorld_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.services.StoppedWorld",
    .tp_doc = PyDoc_STR("What stop_world returns."),
    .tp_basicsize = sizeof(StoppedWorld),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = world_new,
    .tp_dealloc = (destructor)world_dealloc,
    .tp_methods = world_methods,
};

/* Message boxes. By position: the worker, the function's address, its argument and the timeout. */
static PyObject *call_worker(PyObject *Py_UNUSED(module), PyObject *args)
{
    int worker;
    unsigned long long function, argument;
    PyObject *timeout;
    qt_time_t deadline;
    Wait wait;
    if (!PyArg_ParseTuple(args, "iKKO", &worker, &function, &argument, &timeout) ||
        deadline_from(timeout, &deadline) < 0 || wait_begin(&wait, deadline, NULL) < 0)
        return NULL;
    if (this_core && wait.self->kind != THREAD_HOSTED) /* it could not wait for the call to end */
        return PyErr_Format(PyExc_RuntimeError, "cannot call a worker from between threads");
    void *result;
    int error = qt_worker_call_(wait.task, worker, (qt_thread_function_t *)(uintptr_t)function,
                                (void *)(uintptr_t)argument, &result, wait.deadline);
    if (error == ESRCH)
        return PyErr_Format(PyExc_ValueError, "there is no worker %d", worker);
    if (error == EDEADLK)
        return PyErr_Format(PyExc_RuntimeError, "cannot call a worker with the world stopped");
    if (error == ENOMEM || error == EAGAIN)
        return raise_errno(error);
    return wait_end_or_raise(&wait, error) < 0 ? NULL : PyLong_FromSsize_t((intptr_t)result);
}

PyMethodDef runtime_functions[] = {
    {"safepoint", safepoint, METH_NOARGS,
     PyDoc_STR(
         "safepoint($module, /)\n--\n\n"
         "Give way if a higher thread is runnable, or this one's slice or budget is used up.")},
    {"enter_engine", enter_engine, METH_O, NULL},
    {"call_worker", call_worker, METH_VARARGS, NULL},
    {0},
};
