/* The objects of qt_pshared.h, each at an offset in a buffer that it keeps from being closed. The
 * shared section guards `address` and `users`. */
#include "python/services/services.h"

enum { SIZE = sizeof(qt_pshared_mutex_t) };
_Static_assert(SIZE == sizeof(qt_pshared_cond_t) && SIZE == sizeof(qt_pshared_sema_t), "one size");

typedef struct Placed {
    PyObject_HEAD
    Py_buffer view;
    void *address;       /* null once closed */
    size_t users;        /* calls in progress that may switch */
    PyObject *recover;   /* of a lock; may be null */
    struct Placed *lock; /* of a condition */
} Placed;

static Placed *place(PyTypeObject *type, PyObject *buffer, Py_ssize_t offset)
{
    Placed *self = (Placed *)type->tp_alloc(type, 0);
    if (!self || PyObject_GetBuffer(buffer, &self->view, PyBUF_WRITABLE) < 0) {
        Py_XDECREF(self);
        return NULL;
    }
    if (offset < 0 || offset > self->view.len - SIZE)
        PyErr_Format(PyExc_ValueError, "%d bytes at offset %zd are not within a buffer of %zd",
                     SIZE, offset, self->view.len);
    else if (((uintptr_t)self->view.buf + (size_t)offset) % sizeof(uint64_t))
        PyErr_Format(PyExc_ValueError, "offset %zd is not aligned to 8 bytes", offset);
    else
        self->address = (char *)self->view.buf + offset;
    if (!self->address)
        Py_CLEAR(self);
    return self;
}

static int placed_traverse(Placed *self, visitproc visit, void *arg)
{
    Py_VISIT(self->recover); /* not the buffer: a memoryview cannot be cleared while exported */
    Py_VISIT(self->lock);
    return 0;
}

static int placed_clear(Placed *self)
{
    Py_CLEAR(self->recover);
    return 0;
}

static void placed_dealloc(Placed *self)
{
    PyObject_GC_UnTrack(self);
    PyBuffer_Release(&self->view);
    Py_XDECREF(self->recover);
    Py_XDECREF(self->lock);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *placed_close(Placed *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    if (self->users)
        return PyErr_Format(PyExc_RuntimeError, "cannot close %R: a thread is waiting on it", self);
    Py_buffer view = self->view;
    self->address = self->view.obj = NULL;
    PyBuffer_Release(&view);
    Py_RETURN_NONE;
}

static bool is_open(Placed *self)
{
    if (!self->address)
        PyErr_Format(PyExc_ValueError, "this %s is closed", Py_TYPE(self)->tp_name);
    return self->address;
}

static PyObject *as_bool(int status)
{
    return status < 0 ? NULL : PyBool_FromLong(status);
}

/* (blocking=True, timeout=None) */
static int begin_acquire(Wait *wait, Placed *self, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"blocking", "timeout", NULL};
    int blocking = 1;
    PyObject *timeout = Py_None;
    qt_time_t deadline;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|pO:acquire", names, &blocking, &timeout))
        return -1;
    double seconds = timeout == Py_None ? -1 : PyFloat_AsDouble(timeout);
    if (seconds != -1 && (!blocking || seconds < 0))
        PyErr_SetString(PyExc_ValueError, blocking ? "timeout must not be negative"
                                                   : "a non-blocking acquire takes no timeout");
    if (PyErr_Occurred() || deadline_from(seconds == -1 ? NULL : timeout, &deadline) < 0)
        return -1;
    return wait_begin(wait, blocking ? deadline : QT_NOWAIT, self) < 0 || !is_open(self) ? -1 : 0;
}

/* SharedLock. A condition has the same methods, for its lock. */

static PyObject *lock_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"buffer", "offset", "recover", NULL};
    PyObject *buffer, *recover = Py_None;
    Py_ssize_t offset = 0;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O|n$O:SharedLock", names, &buffer, &offset,
                                     &recover))
        return NULL;
    if (recover != Py_None && !PyCallable_Check(recover))
        return PyErr_Format(PyExc_TypeError, "recover must be callable or None");
    Placed *self = place(type, buffer, offset);
    if (self && recover != Py_None)
        self->recover = Py_NewRef(recover);
    return (PyObject *)self;
}

static Placed *lock_of(Placed *self)
{
    return self->lock ? self->lock : self;
}

/* The caller has just been given EOWNERDEAD, and is one of the lock's users. */
static int recover(Placed *lock, qt_task_t *task)
{
    if (!lock->recover) {
        PyErr_SetString(HolderDied, "a process died holding this lock, so what it guards may be "
                                    "damaged; pass recover= to SharedLock to repair that");
        return -1;
    }
    PyObject *result = PyObject_CallNoArgs(lock->recover);
    if (!result)
        return -1;
    Py_DECREF(result);
    qt_pshared_mutex_recover_(task, lock->address);
    return 0;
}

static PyObject *lock_acquire(Placed *self, PyObject *args, PyObject *kwargs)
{
    INTERP_SHARED_SECTION();
    Wait wait;
    self = lock_of(self);
    if (begin_acquire(&wait, self, args, kwargs) < 0)
        return NULL;
    self->users++;
    int outcome = qt_pshared_mutex_lock_(wait.task, self->address, 0, wait.deadline);
    int status = outcome == EOWNERDEAD ? recover(self, wait.task) : 0;
    if (status < 0)
        qt_pshared_mutex_unlock_(wait.task, self->address);
    self->users--;
    if (outcome == EDEADLK && wait.deadline != QT_NOWAIT)
        return PyErr_Format(PyExc_RuntimeError, "this thread already holds the lock");
    if (outcome == EDEADLK)
        Py_RETURN_FALSE;
    return status < 0 ? NULL : as_bool(wait_end(&wait, outcome == EOWNERDEAD ? 0 : outcome));
}

/* The calling thread, if it holds the lock. */
static Thread *holder(Placed *lock, const char *action)
{
    Thread *thread = thread_current();
    if (!thread || !is_open(lock))
        return NULL;
    if (qt_pshared_mutex_is_held_(&thread->task, lock->address))
        return thread;
    PyErr_Format(PyExc_RuntimeError, "cannot %s: this thread does not hold the lock", action);
    return NULL;
}

static PyObject *lock_release(Placed *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    Thread *thread = holder(lock_of(self), "release");
    if (!thread)
        return NULL;
    qt_pshared_mutex_unlock_(&thread->task, lock_of(self)->address);
    Py_RETURN_NONE;
}

static PyObject *lock_locked(Placed *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    self = lock_of(self);
    return is_open(self) ? PyBool_FromLong(qt_pshared_mutex_is_held_(NULL, self->address)) : NULL;
}

/* SharedCondition. */

static PyObject *condition_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    INTERP_SHARED_SECTION();
    static char *names[] = {"lock", "buffer", "offset", NULL};
    Placed *lock;
    PyObject *buffer;
    Py_ssize_t offset;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O!On:SharedCondition", names, &SharedLock_Type,
                                     &lock, &buffer, &offset))
        return NULL;
    Placed *self = place(type, buffer, offset);
    if (!self)
        return NULL;
    self->lock = (Placed *)Py_NewRef(lock);
    if ((uintptr_t)self->address - (uintptr_t)lock->address + SIZE - 1 < 2 * SIZE - 1) {
        PyErr_Format(PyExc_ValueError, "the condition overlaps its lock; each takes %d bytes",
                     SIZE);
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static PyObject *condition_wait(Placed *self, PyObject *args, PyObject *kwargs)
{
    INTERP_SHARED_SECTION();
    static char *names[] = {"timeout", NULL};
    Placed *lock = self->lock;
    PyObject *timeout = NULL;
    qt_time_t deadline;
    Wait wait;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|O:wait", names, &timeout) ||
        deadline_from(timeout, &deadline) < 0 || wait_begin(&wait, deadline, self) < 0 ||
        !holder(lock, "wait") || !is_open(self))
        return NULL;
    if (wait.deadline == QT_NOWAIT)
        Py_RETURN_FALSE;
    self->users++;
    lock->users++;
    int outcome =
        qt_pshared_cond_release_and_wait_(wait.task, self->address, lock->address, wait.deadline);
    int relocked = qt_pshared_mutex_relock_(wait.task, lock->address);
    int status = wait_end(&wait, relocked && relocked != EOWNERDEAD ? relocked : outcome);
    if (status >= 0 && relocked == EOWNERDEAD && recover(lock, wait.task) < 0)
        status = -1;
    self->users--;
    lock->users--;
    return as_bool(status);
}

static PyObject *condition_wait_for(Placed *self, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"predicate", "timeout", NULL};
    PyObject *predicate, *timeout = Py_None;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O|O:wait_for", names, &predicate, &timeout))
        return NULL;
    return call_support("wait_for", "(OOO)", self, predicate, timeout);
}

static Py_ssize_t parse_count(PyObject *args, PyObject *kwargs, const char *format,
                              Py_ssize_t least)
{
    static char *names[] = {"n", NULL};
    Py_ssize_t count = 1;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, format, names, &count))
        return -1;
    if (count < least)
        PyErr_Format(PyExc_ValueError, "n must be %zd or more", least);
    return count < least ? -1 : count;
}

static PyObject *condition_notify(Placed *self, PyObject *args, PyObject *kwargs)
{
    INTERP_SHARED_SECTION();
    Py_ssize_t count = parse_count(args, kwargs, "|n:notify", 0);
    if (count < 0 || !holder(self->lock, "notify") || !is_open(self))
        return NULL;
    qt_pshared_cond_notify_(self->address, (uint32_t)Py_MIN(count, INT32_MAX));
    Py_RETURN_NONE;
}

static PyObject *condition_notify_all(Placed *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    if (!holder(self->lock, "notify") || !is_open(self))
        return NULL;
    qt_pshared_cond_broadcast(self->address);
    Py_RETURN_NONE;
}

/* SharedSemaphore. */

static PyObject *semaphore_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"buffer", "offset", NULL};
    PyObject *buffer;
    Py_ssize_t offset = 0;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "O|n:SharedSemaphore", names, &buffer, &offset))
        return NULL;
    return (PyObject *)place(type, buffer, offset);
}

static PyObject *semaphore_acquire(Placed *self, PyObject *args, PyObject *kwargs)
{
    INTERP_SHARED_SECTION();
    Wait wait;
    if (begin_acquire(&wait, self, args, kwargs) < 0)
        return NULL;
    self->users++;
    int outcome = qt_pshared_sema_wait_(wait.task, self->address, wait.deadline);
    self->users--;
    return as_bool(wait_end(&wait, outcome));
}

static PyObject *post(Placed *self, Py_ssize_t count)
{
    INTERP_SHARED_SECTION();
    if (count < 0 || !is_open(self))
        return NULL;
    if (qt_pshared_sema_post(self->address, (uint64_t)count))
        return PyErr_Format(PyExc_OverflowError, "the semaphore's value would be too large");
    Py_RETURN_NONE;
}

static PyObject *semaphore_release(Placed *self, PyObject *args, PyObject *kwargs)
{
    return post(self, parse_count(args, kwargs, "|n:release", 1));
}

static PyObject *semaphore_exit(Placed *self, PyObject *Py_UNUSED(args))
{
    return post(self, 1);
}

static PyObject *semaphore_value(Placed *self, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    return is_open(self) ? PyLong_FromUnsignedLongLong(qt_pshared_sema_value(self->address)) : NULL;
}

/* Types. */

#define WITH(name, function, parameters, doc)                        \
    {                                                                \
        name, METHOD(function), METH_VARARGS | METH_KEYWORDS,        \
            PyDoc_STR(name "($self, /, " parameters ")\n--\n\n" doc) \
    }
#define PLAIN(name, function, doc)                                                    \
    {                                                                                 \
        name, METHOD(function), METH_NOARGS, PyDoc_STR(name "($self, /)\n--\n\n" doc) \
    }
#define ACQUIRABLE(acquire, exit)                                                          \
    WITH("acquire", acquire, "blocking=True, timeout=None", "Return False on a timeout."), \
        {"__enter__", METHOD(acquire), METH_VARARGS | METH_KEYWORDS, NULL},                \
        {"__exit__", METHOD(exit), METH_VARARGS, NULL},                                    \
        PLAIN("close", placed_close, "Let go of the buffer, and leave what is in it as it is.")
#define LOCKABLE                                                                    \
    ACQUIRABLE(lock_acquire, lock_release),                                         \
        PLAIN("release", lock_release, "Only the thread that holds the lock can."), \
        PLAIN("locked", lock_locked, "Whether a living process holds the lock.")

#define PLACED_TYPE(name, signature, doc, new, methods, getset)                                  \
    {                                                                                            \
        .ob_base = TYPE_HEAD, .tp_name = "qt.services." name,                                    \
        .tp_doc = PyDoc_STR(name signature "\n--\n\n" doc " in 32 bytes that processes share."), \
        .tp_basicsize = sizeof(Placed), .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,     \
        .tp_new = new, .tp_dealloc = (destructor)placed_dealloc,                                 \
        .tp_traverse = (traverseproc)placed_traverse, .tp_clear = (inquiry)placed_clear,         \
        .tp_methods = methods, .tp_getset = getset,                                              \
    }

static PyMethodDef lock_methods[] = {LOCKABLE, {0}};
PyTypeObject SharedLock_Type = PLACED_TYPE("SharedLock", "(buffer, offset=0, *, recover=None)",
                                           "A lock", lock_new, lock_methods, NULL);

static PyMethodDef condition_methods[] = {
    LOCKABLE,
    WITH("wait", condition_wait, "timeout=None",
         "Release the lock until notified. Return False on a timeout."),
    WITH("wait_for", condition_wait_for, "predicate, timeout=None",
         "Wait until predicate() is true, and return its last value."),
    WITH("notify", condition_notify, "n=1", "Wake n waiters, or all if there are fewer."),
    PLAIN("notify_all", condition_notify_all, "Wake every waiter."),
    {0},
};
PyTypeObject SharedCondition_Type =
    PLACED_TYPE("SharedCondition", "(lock, buffer, offset)", "A condition", condition_new,
                condition_methods, NULL);

static PyMethodDef semaphore_methods[] = {
    ACQUIRABLE(semaphore_acquire, semaphore_exit),
    WITH("release", semaphore_release, "n=1", "Add n to the value."),
    {0},
};
static PyGetSetDef semaphore_getset[] = {
    {"value", (getter)semaphore_value, NULL, PyDoc_STR("It starts at 0."), NULL},
    {0},
};
PyTypeObject SharedSemaphore_Type =
    PLACED_TYPE("SharedSemaphore", "(buffer, offset=0)", "A semaphore", semaphore_new,
                semaphore_methods, semaphore_getset);
