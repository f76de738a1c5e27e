/* _thread's locks, and turns at a buffered file.
 *
 * A lock keeps its own state, so OS threads wait for it as ever, and one that was made before the
 * patch is as good as any. Our threads only ever try it, and wait in parking.c. */
#include "python/patch/patch.h"

#include <math.h>

static PyObject *lock_acquire, *lock_release, *rlock_acquire; /* the originals */
static PyObject *not_blocking;                                /* (False,) */
static size_t owner_offset;                                   /* in an RLock */

/* An RLock compares its owner with the OS thread. So around each call, which cannot block, the
 * caller's identity and that of the OS thread change places there. */
static void trade_places(PyObject *lock, unsigned long ident)
{
    unsigned long *place = (unsigned long *)(void *)((char *)lock + owner_offset);
    unsigned long owner = __atomic_load_n(place, __ATOMIC_RELAXED),
                  os = PyThread_get_thread_ident();
    if (owner == ident || owner == os)
        __atomic_store_n(place, owner == os ? ident : os, __ATOMIC_RELAXED);
}

bool is_plain_lock(PyObject *lock)
{
    return lock_acquire && Py_IS_TYPE(lock, PyDescr_TYPE(lock_acquire));
}

static bool is_rlock(PyObject *lock)
{
    return rlock_acquire && !is_plain_lock(lock) &&
           PyObject_TypeCheck(lock, PyDescr_TYPE(rlock_acquire));
}

static PyObject *call_as_thread(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    unsigned long ident = nargs > 1 && is_rlock(args[1]) ? patch_ident() : 0;
    if (!(ident & 1))
        return call_first(args, nargs, kwnames);
    bool paused = interp_pause_collector(); /* a finalizer may want this lock */
    trade_places(args[1], ident);
    PyObject *result = call_first(args, nargs, kwnames);
    trade_places(args[1], ident);
    interp_resume_collector(paused);
    return result;
}

static PyObject *try_lock(void *lock)
{
    /* Where `acquire` takes a tuple, making one would be a third of the call. */
    PyMethodDef *method = ((PyMethodDescrObject *)lock_acquire)->d_method;
    if (method->ml_flags == (METH_VARARGS | METH_KEYWORDS) && is_plain_lock(lock))
        return ((PyCFunctionWithKeywords)(void (*)(void))method->ml_meth)(lock, not_blocking, NULL);
    PyObject *args[] = {is_rlock(lock) ? rlock_acquire : lock_acquire, lock, Py_False};
    return call_as_thread(args, 3, NULL);
}

/* Up to CPython 3.12 the interpreter itself releases the lock that stands for an OS thread, and has
 * a weak reference to it for that. */
static unsigned flags_for(PyObject *lock)
{
#if !PY_FROM(13)
    if (*PyObject_GET_WEAKREFS_LISTPTR(lock))
        return PARK_POLLING;
#endif
    return (void)lock, 0;
}

PyObject *wait_for_lock(PyObject *lock, qt_time_t deadline, unsigned flags)
{
    PyObject *result = try_lock(lock);
    if (likely(result != Py_False))
        return result;
    Py_DECREF(result);
    return park_until(lock, try_lock, lock, Py_False, deadline, flags | flags_for(lock));
}

/* QT_NOWAIT too for arguments that the original will refuse. */
static qt_time_t deadline_of(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"blocking", "timeout", NULL};
    PyObject *given[2];
    qt_time_t deadline = QT_NOWAIT;
    if (parse_arguments("acquire", names, 0, args, nargs, kwnames, given) == 0 &&
        (!given[0] || PyObject_IsTrue(given[0]) > 0)) {
        bool is_number =
            given[1] && (PY_FROM(15) || PyFloat_Check(given[1]) || PyIndex_Check(given[1]));
        double seconds = is_number ? PyFloat_AsDouble(given[1]) : given[1] ? NAN : -1;
        if (seconds == -1 && !PyErr_Occurred())
            deadline = QT_FOREVER;
        else if (seconds > 0 && seconds * 1e9 < (double)INT64_MAX)
            deadline_from(given[1], &deadline);
    }
    PyErr_Clear();
    return deadline;
}

static REPLACEMENT(acquire)
{
    if (nargs < 2 || !lock_acquire || !patch_caller() ||
        !(is_plain_lock(args[1]) || is_rlock(args[1])))
        return call_as_thread(args, nargs, kwnames);
    qt_time_t deadline =
        nargs == 2 && !kwnames ? QT_FOREVER : deadline_of(args + 2, nargs - 2, kwnames);
    if (deadline != QT_NOWAIT) {
        patch_fidget(FIDGET_SELDOM); /* as for `while queue.empty()` */
        return wait_for_lock(args[1], deadline, 0);
    }
    PyObject *result = call_as_thread(args, nargs, kwnames);
    if (result == Py_False)
        patch_fidget(FIDGET_OFTEN);
    return result;
}

/* A lock goes to whoever tries first, so a waiter that has lost once is given a turn to try. */
static REPLACEMENT(release)
{
    PyObject *result = call_as_thread(args, nargs, kwnames);
    if (result && nargs > 1 && unpark(args[1]) && patch_caller())
        thread_yield(patch_caller());
    return result;
}

PyObject *release_plain_lock(PyObject *lock)
{
    return release(NULL, (PyObject *[]){lock_release, lock}, 2, NULL);
}

static REPLACEMENT(as_thread)
{
    return call_as_thread(args, nargs, kwnames);
}

int retake_lock(PyObject *lock, Py_ssize_t times)
{
    Thread *self = patch_caller();
    if (!self || !lock_acquire) {
        PyErr_SetString(PyExc_RuntimeError, "only a thread of a run can wait here");
        return -1;
    }
    PyObject *result = Py_NewRef(Py_None);
    self->retaking = true;
    while (result && times--)
        Py_SETREF(result, wait_for_lock(lock, QT_FOREVER, PARK_SHIELDED));
    self->retaking = false;
    Py_XDECREF(result);
    return result ? 0 : -1;
}

static PyObject *retake(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *lock;
    Py_ssize_t times;
    if (!PyArg_ParseTuple(args, "On", &lock, &times) || retake_lock(lock, times) < 0)
        return NULL;
    Py_RETURN_NONE;
}

/* By position: the originals of Lock.acquire, Lock.release and RLock.acquire, and an RLock that the
 * OS thread holds. */
static PyObject *use_locks(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *plain, *releases, *recursive, *held;
    if (!PyArg_ParseTuple(args, "O!OO!O", &PyMethodDescr_Type, &plain, &releases,
                          &PyMethodDescr_Type, &recursive, &held))
        return NULL;
    if (!not_blocking && !(not_blocking = PyTuple_Pack(1, Py_False)))
        return NULL;
    size_t size =
        Py_IS_TYPE(held, PyDescr_TYPE(recursive)) ? (size_t)Py_TYPE(held)->tp_basicsize : 0;
    for (size_t offset = sizeof(PyObject); offset < size; offset += sizeof(long)) {
        if (*(unsigned long *)(void *)((char *)held + offset) == PyThread_get_thread_ident()) {
            INTERP_STOP_OTHERS();
            owner_offset = offset;
            lock_acquire = Py_NewRef(plain);
            lock_release = Py_NewRef(releases);
            rlock_acquire = Py_NewRef(recursive);
            Py_RETURN_NONE;
        }
    }
    return PyErr_Format(PyExc_RuntimeError, "cannot patch RLock: this CPython's has no owner");
}

/* A buffered file has a lock inside, which would take two threads of one core for the same. */

static REPLACEMENT(in_turn)
{
    seat_t *seat = NULL;
    if (nargs > 1 && patch_caller() && occupy(args[1], &seat) < 0)
        return NULL;
    PyObject *result = call_first(args, nargs, kwnames);
    vacate(seat);
    return result;
}

static iternextfunc next_line_original;

static PyObject *next_line_in_turn(PyObject *file)
{
    seat_t *seat = NULL;
    if (patch_caller() && occupy(file, &seat) < 0)
        return NULL;
    PyObject *line = next_line_original(file);
    vacate(seat);
    return line;
}

/* For BufferedReader, whose iteration calls no method. */
static PyObject *iterate_in_turn(PyObject *Py_UNUSED(module), PyObject *type)
{
    if (!PyType_Check(type) || !((PyTypeObject *)type)->tp_iternext)
        return PyErr_Format(PyExc_TypeError, "expected the type of an iterator");
    PyObject *method = PyObject_GetAttrString(type, "__next__"); /* which has a copy of the slot */
    if (!method)
        return NULL;
    INTERP_STOP_OTHERS();
    if (!next_line_original) {
        next_line_original = ((PyTypeObject *)type)->tp_iternext;
        ((PyTypeObject *)type)->tp_iternext = next_line_in_turn;
        if (Py_IS_TYPE(method, &PyWrapperDescr_Type) &&
            PyDescr_TYPE(method) == (PyTypeObject *)type)
            ((PyWrapperDescrObject *)method)->d_wrapped = (void *)(uintptr_t)next_line_in_turn;
    }
    Py_DECREF(method); /* the type has another */
    Py_RETURN_NONE;
}

PyMethodDef lock_functions[] = {
    {"acquire", METHOD(acquire), KEYWORDS, NULL},
    {"release", METHOD(release), KEYWORDS, NULL},
    {"as_thread", METHOD(as_thread), KEYWORDS, NULL},
    {"in_turn", METHOD(in_turn), KEYWORDS, NULL},
    {"retake", retake, METH_VARARGS, NULL},
    {"use_locks", use_locks, METH_VARARGS, NULL},
    {"iterate_in_turn", iterate_in_turn, METH_O, NULL},
    {0},
};
