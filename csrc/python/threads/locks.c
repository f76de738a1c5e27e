/* Locks, conditions, semaphores and events. Each wraps the C object of qt_threads.h. */
#include "python/threads/threads.h"

_Atomic size_t exposed_count;

typedef struct Sync {
    Shared shared;
    union {
        qt_mutex_t mutex;
        qt_cond_t cond;
        qt_sema_t sema;
        qt_rwlock_t rwlock;
        qt_event_t event;
        bool writes; /* of a Holding */
    };
    size_t depth;      /* of an RLock: acquisitions beyond the first */
    struct Sync *lock; /* of a Condition or a Holding */
} Sync;

PyObject *shared_get_address(Shared *self, void *Py_UNUSED(closure))
{
    if (!atomic_exchange(&self->exposed, true))
        exposed_count++;
    return PyLong_FromVoidPtr(self->address);
}

PyObject *shared_get_pointer(Shared *self, void *c_type)
{
    return call_support("pointer_to", "(Os)", self, c_type);
}

void shared_release(Shared *self)
{
    if (self->exposed)
        exposed_count--;
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
}

static Sync *allocate(PyTypeObject *type)
{
    Sync *self = (Sync *)type->tp_alloc(type, 0);
    if (self)
        self->shared.address = &self->mutex;
    return self;
}

static PyObject *new_plain(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    if (PyTuple_GET_SIZE(args) || (kwargs && PyDict_GET_SIZE(kwargs)))
        return PyErr_Format(PyExc_TypeError, "%s() takes no arguments", type->tp_name);
    return (PyObject *)allocate(type);
}

static void sync_dealloc(Sync *self)
{
    shared_release(&self->shared);
    Py_XDECREF(self->lock);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *as_bool(int status)
{
    return status < 0 ? NULL : PyBool_FromLong(status);
}

static PyObject *none_unless(int error, const char *message)
{
    if (error)
        PyErr_SetString(PyExc_RuntimeError, message);
    return error ? NULL : Py_NewRef(Py_None);
}

#define ARGUMENTS PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames

/* (blocking=True, timeout=None), where -1 is for ever too, as it is for threading.Lock. */
static int begin_acquire(Wait *wait, Sync *self, ARGUMENTS)
{
    static const char *const names[] = {"blocking", "timeout", NULL};
    PyObject *given[2];
    if (likely(!nargs && !kwnames))
        return wait_begin(wait, QT_FOREVER, self);
    if (parse_arguments("acquire", names, 0, args, nargs, kwnames, given) < 0)
        return -1;
    int blocking = given[0] ? PyObject_IsTrue(given[0]) : 1;
    double seconds =
        blocking < 0 || !given[1] || given[1] == Py_None ? -1 : PyFloat_AsDouble(given[1]);
    qt_time_t deadline = blocking ? QT_FOREVER : QT_NOWAIT;
    if (PyErr_Occurred())
        return -1;
    if (seconds != -1 && (!blocking || seconds < 0)) {
        PyErr_SetString(PyExc_ValueError, blocking ? "timeout must not be negative"
                                                   : "a non-blocking acquire takes no timeout");
        return -1;
    }
    if (seconds != -1 && deadline_from(given[1], &deadline) < 0)
        return -1;
    return wait_begin(wait, deadline, self);
}

/* (timeout=None) */
static int begin_wait(Wait *wait, Sync *self, ARGUMENTS)
{
    static const char *const names[] = {"timeout", NULL};
    PyObject *timeout;
    qt_time_t deadline;
    if (parse_arguments("wait", names, 0, args, nargs, kwnames, &timeout) < 0 ||
        deadline_from(timeout, &deadline) < 0)
        return -1;
    return wait_begin(wait, deadline, self);
}

/* (n=1) */
static Py_ssize_t parse_count(const char *function, Py_ssize_t least, ARGUMENTS)
{
    static const char *const names[] = {"n", NULL};
    PyObject *given;
    if (parse_arguments(function, names, 0, args, nargs, kwnames, &given) < 0)
        return -1;
    Py_ssize_t count = given ? PyNumber_AsSsize_t(given, PyExc_OverflowError) : 1;
    if (count < least && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "n must be %zd or more", least);
    return count < least ? -1 : count;
}

/* Lock and RLock. A Condition has the same methods, for its lock. */

static Sync *lock_of(Sync *self)
{
    return self->lock ? self->lock : self;
}

static PyObject *lock_acquire(Sync *self, ARGUMENTS)
{
    Wait wait;
    self = lock_of(self);
    if (begin_acquire(&wait, self, args, nargs, kwnames) < 0)
        return NULL;
    if (Py_IS_TYPE(self, &RLock_Type) && qt_mutex_owner_(&self->mutex) == wait.task->id) {
        self->depth++;
        Py_RETURN_TRUE;
    }
    return as_bool(wait_end(&wait, qt_mutex_acquire_(wait.task, &self->mutex, 0, wait.deadline)));
}

static PyObject *lock_enter(Sync *self, PyObject *Py_UNUSED(unused))
{
    return lock_acquire(self, NULL, 0, NULL);
}

/* Raises unless the caller may release the lock. Anyone may release a Lock, as in threading. */
static int check_held(Sync *lock, const char *action)
{
    uint64_t owner = qt_mutex_owner_(&lock->mutex);
    Thread *caller = thread_current();
    if (caller && (Py_IS_TYPE(lock, &RLock_Type) ? owner == caller->task.id : owner != 0))
        return 0;
    if (caller)
        PyErr_Format(PyExc_RuntimeError, "cannot %s: this thread does not hold the lock", action);
    return -1;
}

static PyObject *lock_release(Sync *self, PyObject *Py_UNUSED(unused))
{
    self = lock_of(self);
    if (Py_IS_TYPE(self, &RLock_Type) && check_held(self, "release") < 0)
        return NULL;
    if (self->depth) {
        self->depth--;
        Py_RETURN_NONE;
    }
    return none_unless(qt_mutex_release_(&self->mutex, QT_ANY_OWNER),
                       "cannot release: the lock is not held");
}

static PyObject *lock_exit(Sync *self, PyObject *const *Py_UNUSED(args), Py_ssize_t Py_UNUSED(n))
{
    return lock_release(self, NULL);
}

static PyObject *lock_locked(Sync *self, PyObject *Py_UNUSED(unused))
{
    return PyBool_FromLong(qt_mutex_owner_(&lock_of(self)->mutex) != 0);
}

static PyObject *lock_get_owner(Sync *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(qt_mutex_owner_(&self->mutex));
}

/* Condition. */

static PyObject *condition_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"lock", NULL};
    PyObject *lock = Py_None;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|O:Condition", names, &lock))
        return NULL;
    if (lock != Py_None && !Py_IS_TYPE(lock, &Lock_Type) && !Py_IS_TYPE(lock, &RLock_Type))
        return PyErr_Format(PyExc_TypeError, "a Condition needs a qt.threads Lock or RLock, not %R",
                            lock);
    Sync *self = allocate(type);
    if (self && !(self->lock = lock == Py_None ? allocate(&RLock_Type) : (Sync *)Py_NewRef(lock)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *condition_wait(Sync *self, ARGUMENTS)
{
    Sync *lock = self->lock;
    Wait wait;
    if (check_held(lock, "wait") < 0 || begin_wait(&wait, self, args, nargs, kwnames) < 0)
        return NULL;
    if (wait.deadline == QT_NOWAIT)
        Py_RETURN_FALSE;
    size_t depth = lock->depth;
    if (depth)
        lock->depth = 0;
    int outcome = qt_cond_release_and_wait_(wait.task, &self->cond, &lock->mutex, QT_ANY_OWNER,
                                            wait.deadline);
    wait.self->awaited = (PyObject *)lock;
    wait.self->retaking = true;
    int refusal = qt_mutex_acquire_(wait.task, &lock->mutex, QT_SHIELDED, QT_FOREVER);
    wait.self->retaking = false;
    if (depth && !refusal)
        lock->depth = depth;
    return as_bool(wait_end(&wait, refusal ? refusal : outcome));
}

static PyObject *condition_wait_for(Sync *self, ARGUMENTS)
{
    static const char *const names[] = {"predicate", "timeout", NULL};
    PyObject *given[2];
    if (parse_arguments("wait_for", names, 1, args, nargs, kwnames, given) < 0)
        return NULL;
    return call_support("wait_for", "(OOO)", self, given[0], given[1] ? given[1] : Py_None);
}

static PyObject *notify(Sync *self, uint64_t count)
{
    if (check_held(self->lock, "notify") < 0)
        return NULL;
    qt_cond_notify_(&self->cond, count);
    Py_RETURN_NONE;
}

static PyObject *condition_notify(Sync *self, ARGUMENTS)
{
    Py_ssize_t count = parse_count("notify", 0, args, nargs, kwnames);
    return count < 0 ? NULL : notify(self, (uint64_t)count);
}

static PyObject *condition_notify_all(Sync *self, PyObject *Py_UNUSED(unused))
{
    return notify(self, UINT64_MAX);
}

/* Semaphore. */

static PyObject *semaphore_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"value", NULL};
    Py_ssize_t value = 1;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|n:Semaphore", names, &value))
        return NULL;
    if (value < 0)
        return PyErr_Format(PyExc_ValueError, "a semaphore's value must not be negative");
    Sync *self = allocate(type);
    if (self)
        qt_sema_post(&self->sema, (uint64_t)value);
    return (PyObject *)self;
}

static PyObject *semaphore_acquire(Sync *self, ARGUMENTS)
{
    Wait wait;
    if (begin_acquire(&wait, self, args, nargs, kwnames) < 0)
        return NULL;
    return as_bool(wait_end(&wait, qt_sema_wait_(wait.task, &self->sema, wait.deadline)));
}

static PyObject *semaphore_enter(Sync *self, PyObject *Py_UNUSED(unused))
{
    return semaphore_acquire(self, NULL, 0, NULL);
}

static PyObject *semaphore_release(Sync *self, ARGUMENTS)
{
    Py_ssize_t count = parse_count("release", 1, args, nargs, kwnames);
    if (count < 0)
        return NULL;
    if (qt_sema_post(&self->sema, (uint64_t)count))
        return PyErr_Format(PyExc_OverflowError, "the semaphore's value would be too large");
    Py_RETURN_NONE;
}

static PyObject *semaphore_exit(Sync *self, PyObject *const *Py_UNUSED(args),
                                Py_ssize_t Py_UNUSED(nargs))
{
    return semaphore_release(self, NULL, 0, NULL);
}

static PyObject *semaphore_get_value(Sync *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(qt_sema_value(&self->sema));
}

/* RWLock. */

static PyObject *rwlock_acquire(Sync *self, bool write, ARGUMENTS)
{
    Wait wait;
    if (begin_acquire(&wait, self, args, nargs, kwnames) < 0)
        return NULL;
    return as_bool(
        wait_end(&wait, qt_rwlock_acquire_(wait.task, &self->rwlock, write, wait.deadline)));
}

static PyObject *acquire_read(Sync *self, ARGUMENTS)
{
    return rwlock_acquire(self, false, args, nargs, kwnames);
}

static PyObject *acquire_write(Sync *self, ARGUMENTS)
{
    return rwlock_acquire(self, true, args, nargs, kwnames);
}

static PyObject *release_read(Sync *self, PyObject *Py_UNUSED(unused))
{
    return none_unless(qt_rwlock_release_read_(&self->rwlock),
                       "cannot release: the lock is not held for reading");
}

static PyObject *release_write(Sync *self, PyObject *Py_UNUSED(unused))
{
    Thread *caller = thread_current();
    return caller ? none_unless(qt_rwlock_release_write_(&self->rwlock, caller->task.id),
                                "cannot release: this thread does not hold the lock for writing")
                  : NULL;
}

/* Holding, the context manager that RWLock.read and RWLock.write return. */

static PyObject *holding_new(Sync *lock, bool writes)
{
    Sync *self = allocate(&Holding_Type);
    if (self) {
        self->lock = (Sync *)Py_NewRef(lock);
        self->writes = writes;
    }
    return (PyObject *)self;
}

static PyObject *rwlock_read(Sync *self, PyObject *Py_UNUSED(unused))
{
    return holding_new(self, false);
}

static PyObject *rwlock_write(Sync *self, PyObject *Py_UNUSED(unused))
{
    return holding_new(self, true);
}

static PyObject *holding_enter(Sync *self, PyObject *Py_UNUSED(unused))
{
    PyObject *acquired = rwlock_acquire(self->lock, self->writes, NULL, 0, NULL);
    if (acquired)
        Py_SETREF(acquired, Py_NewRef(Py_None));
    return acquired;
}

static PyObject *holding_exit(Sync *self, PyObject *const *Py_UNUSED(args), Py_ssize_t Py_UNUSED(n))
{
    return (self->writes ? release_write : release_read)(self->lock, NULL);
}

/* Event. */

static PyObject *event_wait(Sync *self, ARGUMENTS)
{
    Wait wait;
    if (begin_wait(&wait, self, args, nargs, kwnames) < 0)
        return NULL;
    return as_bool(wait_end(&wait, qt_event_wait_(wait.task, &self->event, wait.deadline)));
}

static PyObject *event_set(Sync *self, PyObject *Py_UNUSED(unused))
{
    qt_event_set(&self->event);
    Py_RETURN_NONE;
}

static PyObject *event_clear(Sync *self, PyObject *Py_UNUSED(unused))
{
    qt_event_clear(&self->event);
    Py_RETURN_NONE;
}

static PyObject *event_is_set(Sync *self, PyObject *Py_UNUSED(unused))
{
    return PyBool_FromLong(qt_event_is_set(&self->event));
}

/* The types. */

/* clang-format off */
#define WITH(name, function, parameters, doc) \
    {name, METHOD(function), KEYWORDS, \
     PyDoc_STR(name "($self, /, " parameters ")\n--\n\n" doc)}
#define PLAIN(name, function, doc) \
    {name, METHOD(function), METH_NOARGS, PyDoc_STR(name "($self, /)\n--\n\n" doc)}
#define ACQUIRE(name, function) \
    WITH(name, function, "blocking=True, timeout=None", "Wait for it. Return False on a timeout.")
#define CONTEXT(enter, exit) \
    {"__enter__", METHOD(enter), METH_NOARGS, NULL}, {"__exit__", METHOD(exit), METH_FASTCALL, NULL}
#define LOCK_METHODS \
    ACQUIRE("acquire", lock_acquire), \
    PLAIN("release", lock_release, "Release the lock, to its first waiter if it has one."), \
    PLAIN("locked", lock_locked, "Whether any thread holds the lock."), \
    CONTEXT(lock_enter, lock_exit)
#define ADDRESS(c_type) \
    {"address", (getter)shared_get_address, NULL, PyDoc_STR("That of its " c_type "."), NULL}, \
    {"pointer", (getter)shared_get_pointer, NULL, PyDoc_STR("The address, for cffi."), c_type " *"}
#define SYNC_TYPE(name, signature, doc, create, methods, getset) { \
    .ob_base = TYPE_HEAD, \
    .tp_name = "qt.threads." name, \
    .tp_doc = PyDoc_STR(name signature "\n--\n\n" doc), \
    .tp_basicsize = sizeof(Sync), \
    .tp_flags = Py_TPFLAGS_DEFAULT, \
    .tp_weaklistoffset = offsetof(Shared, weakrefs), \
    .tp_new = create, \
    .tp_dealloc = (destructor)sync_dealloc, \
    .tp_methods = methods, \
    .tp_getset = getset, \
}
/* clang-format on */

static PyMethodDef lock_methods[] = {LOCK_METHODS, {0}};
static PyGetSetDef lock_getset[] = {
    ADDRESS("qt_mutex_t"),
    {"_owner", (getter)lock_get_owner, NULL, NULL, NULL},
    {0},
};
PyTypeObject Lock_Type =
    SYNC_TYPE("Lock", "()", "A lock, as in threading.", new_plain, lock_methods, lock_getset);
PyTypeObject RLock_Type = SYNC_TYPE("RLock", "()", "A lock that its holder can acquire again.",
                                    new_plain, lock_methods, lock_getset);

static PyMethodDef condition_methods[] = {
    LOCK_METHODS,
    WITH("wait", condition_wait, "timeout=None",
         "Release the lock until notified. Return False on a timeout."),
    WITH("wait_for", condition_wait_for, "predicate, timeout=None",
         "Wait until predicate() is true, and return its last value."),
    WITH("notify", condition_notify, "n=1", "Wake up to n waiters."),
    PLAIN("notify_all", condition_notify_all, "Wake every waiter."),
    {0},
};
static PyGetSetDef condition_getset[] = {ADDRESS("qt_cond_t"), {0}};
PyTypeObject Condition_Type = SYNC_TYPE("Condition", "(lock=None)", "A condition, as in threading.",
                                        condition_new, condition_methods, condition_getset);

static PyMethodDef semaphore_methods[] = {
    ACQUIRE("acquire", semaphore_acquire),
    WITH("release", semaphore_release, "n=1", "Add n to the value."),
    CONTEXT(semaphore_enter, semaphore_exit),
    {0},
};
static PyGetSetDef semaphore_getset[] = {
    ADDRESS("qt_sema_t"),
    {"value", (getter)semaphore_get_value, NULL, PyDoc_STR("How many can acquire it now."), NULL},
    {0},
};
PyTypeObject Semaphore_Type = SYNC_TYPE("Semaphore", "(value=1)", "A semaphore, as in threading.",
                                        semaphore_new, semaphore_methods, semaphore_getset);

static PyMethodDef rwlock_methods[] = {
    ACQUIRE("acquire_read", acquire_read),
    ACQUIRE("acquire_write", acquire_write),
    PLAIN("release_read", release_read, "Release one reader's share."),
    PLAIN("release_write", release_write, "Release the lock, which the caller holds for writing."),
    PLAIN("read", rwlock_read, "A context manager that holds the lock for reading."),
    PLAIN("write", rwlock_write, "A context manager that holds the lock for writing."),
    {0},
};
static PyGetSetDef rwlock_getset[] = {ADDRESS("qt_rwlock_t"), {0}};
PyTypeObject RWLock_Type = SYNC_TYPE("RWLock", "()", "A lock for many readers or one writer.",
                                     new_plain, rwlock_methods, rwlock_getset);

static PyMethodDef holding_methods[] = {CONTEXT(holding_enter, holding_exit), {0}};
PyTypeObject Holding_Type =
    SYNC_TYPE("_Holding", "()", "Holds an RWLock for a block.", NULL, holding_methods, NULL);

static PyMethodDef event_methods[] = {
    WITH("wait", event_wait, "timeout=None", "Wait until it is set. Return False on a timeout."),
    PLAIN("set", event_set, "Set it, and wake every waiter."),
    PLAIN("clear", event_clear, "Make wait block again."),
    PLAIN("is_set", event_is_set, "Whether it is set."),
    {0},
};
static PyGetSetDef event_getset[] = {ADDRESS("qt_event_t"), {0}};
PyTypeObject Event_Type =
    SYNC_TYPE("Event", "()", "An event, as in threading.", new_plain, event_methods, event_getset);
