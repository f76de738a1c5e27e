/* _thread's locks, and turns at a buffered file.
 *
 * A lock keeps its own state, so OS threads wait for it as ever, and one that was made before the
 * patch is as good as any. Our threads only ever try it, and wait in parking.c. */
#include "python/patch/patch.h"

#include <math.h>

static PyObject *lock_acquire, *rlock_acquire; /* the originals */
static size_t owner_offset;                    /* in an RLock */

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

static bool is_rlock(PyObject *lock)
{
    return rlock_acquire && PyObject_TypeCheck(lock, PyDescr_TYPE(rlock_acquire));
}

static PyObject *call_as_thread(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    unsigned long ident = nargs > 1 && is_rlock(args[1]) ? patch_ident() : 0;
    if (!(ident & 1))
        return call_first(args, nargs, kwnames);
    trade_places(args[1], ident);
    PyObject *result = call_first(args, nargs, kwnames);
    trade_places(args[1], ident);
    return result;
}

static PyObject *try_lock(void *lock)
{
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

static PyObject *wait_for_lock(PyObject *lock, qt_time_t deadline, unsigned flags)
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
        !(Py_IS_TYPE(args[1], PyDescr_TYPE(lock_acquire)) || is_rlock(args[1])))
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

static REPLACEMENT(as_thread)
{
    return call_as_thread(args, nargs, kwnames);
}

/* (lock, times), for the end of Condition.wait, which nothing may interrupt. */
static PyObject *retake(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *lock;
    Py_ssize_t times;
    Thread *self = patch_caller();
    if (!PyArg_ParseTuple(args, "On", &lock, &times))
        return NULL;
    if (!self || !lock_acquire)
        return PyErr_Format(PyExc_RuntimeError, "only a thread of a run can wait here");
    PyObject *result = Py_NewRef(Py_None);
    self->retaking = true;
    while (result && times--)
        Py_SETREF(result, wait_for_lock(lock, QT_FOREVER, PARK_SHIELDED));
    self->retaking = false;
    return result;
}

/* By position: the original `acquire` of each kind of lock, and an RLock that the OS thread holds.
 */
static PyObject *use_locks(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *plain, *recursive, *held;
    if (!PyArg_ParseTuple(args, "O!O!O", &PyMethodDescr_Type, &plain, &PyMethodDescr_Type,
                          &recursive, &held))
        return NULL;
    size_t size =
        Py_IS_TYPE(held, PyDescr_TYPE(recursive)) ? (size_t)Py_TYPE(held)->tp_basicsize : 0;
    for (size_t offset = sizeof(PyObject); offset < size; offset += sizeof(long)) {
        if (*(unsigned long *)(void *)((char *)held + offset) == PyThread_get_thread_ident()) {
            INTERP_STOP_OTHERS();
            owner_offset = offset;
            lock_acquire = Py_NewRef(plain);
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
    INTERP_STOP_OTHERS();
    if (!next_line_original) {
        next_line_original = ((PyTypeObject *)type)->tp_iternext;
        ((PyTypeObject *)type)->tp_iternext = next_line_in_turn;
    }
    Py_RETURN_NONE;
}

#define KEYWORDS (METH_FASTCALL | METH_KEYWORDS)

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
