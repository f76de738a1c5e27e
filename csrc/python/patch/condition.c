/* Short cuts for a threading.Condition on a plain lock, which is what every Queue, Event and
 * Semaphore has. In Python these four methods are half of a queue's time.
 *
 * They keep the class's own state, so the originals serve any other caller of the same object.
 * Those ask nothing of a waiter but `release`, so ours are semaphores of qt.threads. */
#include "python/patch/patch.h"

enum { ENTER, EXIT, WAIT, NOTIFY, METHODS };
enum { LOCK, WAITERS, LOCKED, ACQUIRE, RELEASE, APPEND, POPLEFT, REMOVE, NAMES };

static PyTypeObject *Condition;
static PyObject *originals[METHODS], *names[NAMES], *zero;

#define CONDITION_METHOD(name) \
    PyObject *name(PyObject *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)

static PyObject *call_original(int which, PyObject *self, PyObject *const *args, Py_ssize_t nargs,
                               PyObject *kwnames)
{
    PyObject *method = PyMethod_New(originals[which], self);
    PyObject *result = method ? PyObject_Vectorcall(method, args, (size_t)nargs, kwnames) : NULL;
    Py_XDECREF(method);
    return result;
}

/* Returns whether it gave True. */
static int call(PyObject *object, int name, PyObject *argument)
{
    PyObject *args[] = {object, argument};
    PyObject *result = PyObject_VectorcallMethod(names[name], args, argument ? 2 : 1, NULL);
    int status = !result ? -1 : result == Py_True;
    Py_XDECREF(result);
    return status;
}

static bool is_locked(PyObject *lock)
{
    static PyObject *_Atomic method;
    if (unlikely(!method))
        method = PyObject_GetAttr((PyObject *)Py_TYPE(lock), names[LOCKED]);
    PyObject *result = method ? PyObject_Vectorcall(method, &lock, 1, NULL) : NULL;
    Py_XDECREF(result);
    return result == Py_True;
}

/* Null, with no exception, if the call is one for the original. */
static PyObject *lock_of(PyObject *self, bool held)
{
    if (!Py_IS_TYPE(self, Condition) || !patch_caller())
        return NULL;
    PyObject *lock = PyObject_GetAttr(self, names[LOCK]);
    if (likely(lock && is_plain_lock(lock) && (!held || is_locked(lock))))
        return lock;
    Py_XDECREF(lock);
    PyErr_Clear();
    return NULL;
}

static CONDITION_METHOD(enter)
{
    PyObject *lock = nargs || kwnames ? NULL : lock_of(self, false);
    if (!lock)
        return call_original(ENTER, self, args, nargs, kwnames);
    patch_fidget(FIDGET_SELDOM);
    Py_SETREF(lock, wait_for_lock(lock, QT_FOREVER, 0));
    return lock;
}

static CONDITION_METHOD(leave)
{
    PyObject *lock = kwnames ? NULL : lock_of(self, false);
    if (!lock)
        return call_original(EXIT, self, args, nargs, kwnames);
    Py_SETREF(lock, release_plain_lock(lock));
    return lock;
}

static int wait_with(PyObject *lock, PyObject *waiters, PyObject *waiter, PyObject *timeout)
{
    PyObject *result = call(waiters, APPEND, waiter) < 0 ? NULL : release_plain_lock(lock);
    if (!result)
        return -1;
    PyObject *args[] = {waiter, Py_True, timeout};
    Py_SETREF(result, PyObject_VectorcallMethod(names[ACQUIRE], args, 3, NULL));
    int woken = !result ? -1 : result == Py_True;
    Py_XDECREF(result);

    PyObject *error = woken < 0 ? interp_take_error() : NULL;
    if (retake_lock(lock, 1) < 0) {
        Py_XSETREF(error, interp_take_error());
        woken = -1;
    }
    if (woken <= 0 && call(waiters, REMOVE, waiter) < 0) { /* it has been notified after all */
        PyErr_Clear();
        PyObject *next =
            error && PyObject_Length(waiters) > 0 ? PySequence_GetItem(waiters, 0) : NULL;
        if (next && call(waiters, POPLEFT, NULL) >= 0) /* so another has that in its place */
            call(next, RELEASE, NULL);
        Py_XDECREF(next);
        PyErr_Clear();
    }
    if (error)
        interp_put_error(error);
    return woken;
}

static CONDITION_METHOD(wait_)
{
    PyObject *timeout = nargs ? args[0] : Py_None;
    bool waits =
        timeout == Py_None || (PyFloat_CheckExact(timeout) && PyFloat_AS_DOUBLE(timeout) > 0 &&
                               PyFloat_AS_DOUBLE(timeout) < 1e9);
    PyObject *lock = nargs > 1 || kwnames || !waits ? NULL : lock_of(self, true);
    if (!lock)
        return call_original(WAIT, self, args, nargs, kwnames);
    PyObject *waiters = PyObject_GetAttr(self, names[WAITERS]);
    PyObject *waiter = waiters ? PyObject_CallOneArg((PyObject *)&Semaphore_Type, zero) : NULL;
    int woken = waiter ? wait_with(lock, waiters, waiter, timeout) : -1;
    Py_XDECREF(waiter);
    Py_XDECREF(waiters);
    Py_DECREF(lock);
    return woken < 0 ? NULL : PyBool_FromLong(woken);
}

static CONDITION_METHOD(notify)
{
    PyObject *lock = nargs || kwnames ? NULL : lock_of(self, true);
    if (!lock)
        return call_original(NOTIFY, self, args, nargs, kwnames);
    Py_DECREF(lock);
    PyObject *waiters = PyObject_GetAttr(self, names[WAITERS]);
    Py_ssize_t count = waiters ? PyObject_Length(waiters) : -1;
    PyObject *first = count > 0 ? PySequence_GetItem(waiters, 0) : NULL;
    PyObject *result =
        count == 0                            ? Py_NewRef(Py_None)
        : !first                              ? NULL
        : !Py_IS_TYPE(first, &Semaphore_Type) ? call_original(NOTIFY, self, NULL, 0, NULL)
        : call(waiters, POPLEFT, NULL) < 0 || call(first, RELEASE, NULL) < 0 ? NULL
                                                                             : Py_NewRef(Py_None);
    Py_XDECREF(first);
    Py_XDECREF(waiters);
    return result;
}

static PyMethodDef methods[] = {
    [ENTER] = {"__enter__", METHOD(enter), KEYWORDS, NULL},
    [EXIT] = {"__exit__", METHOD(leave), KEYWORDS, NULL},
    [WAIT] =
        {"wait", METHOD(wait_), KEYWORDS,
         PyDoc_STR(
             "wait($self, /, timeout=None)\n--\n\nWait until notified, or until the timeout.")},
    [NOTIFY] = {"notify", METHOD(notify), KEYWORDS,
                PyDoc_STR("notify($self, /, n=1)\n--\n\nWake up to n threads that wait.")},
};

static PyObject *speed_up_condition(PyObject *Py_UNUSED(module), PyObject *type)
{
    static const char *const spellings[] = {"_lock",   "_waiters", "locked",  "acquire",
                                            "release", "append",   "popleft", "remove"};
    if (Condition || !PyType_Check(type))
        return PyErr_Format(PyExc_TypeError, "expected a class, and only once");
    for (int i = 0; i < NAMES; i++)
        if (!(names[i] = PyUnicode_InternFromString(spellings[i])))
            return NULL;
    zero = PyLong_FromLong(0);
    Condition = (PyTypeObject *)Py_NewRef(type);
    for (int i = 0; i < METHODS; i++) {
        PyObject *ours = (originals[i] = PyObject_GetAttrString(type, methods[i].ml_name))
                             ? PyDescr_NewMethod(Condition, &methods[i])
                             : NULL;
        int status = ours ? PyObject_SetAttrString(type, methods[i].ml_name, ours) : -1;
        Py_XDECREF(ours);
        if (status < 0)
            return NULL;
    }
    Py_RETURN_NONE;
}

PyMethodDef condition_functions[] = {
    {"speed_up_condition", speed_up_condition, METH_O, NULL},
    {0},
};
