/* The C half of threads.patch. qt/threads/_patch has the rest, and says what is patched.
 *
 *   divert.c     sending the calls of a built-in function or method elsewhere
 *   parking.c    waiting for an object that has no queue of ours
 *   locks.c      _thread's locks, and turns at a buffered file
 *   condition.c  short cuts for threading.Condition
 *   files.c      telling whether a read or a write would block
 *   identity.c   what each thread has to itself, and calls in the main thread
 *   module.c     the module, and the few fields of CPython's objects that it reads
 *
 * A replacement is called with the original, then with `self` if it is a method, and then with the
 * caller's arguments. */
#ifndef QT_PYTHON_PATCH_H
#define QT_PYTHON_PATCH_H

#include "python/threads/threads.h"

#define REPLACEMENT(name)                                                                \
    PyObject *name(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs, \
                   PyObject *kwnames)

/* Calls args[0] with the rest. */
static inline PyObject *call_first(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    if (nargs < 1)
        return PyErr_Format(PyExc_TypeError, "expected a function to call");
    return PyObject_Vectorcall(args[0], args + 1, (size_t)nargs - 1, kwnames);
}

/* The caller, if it is a hosted thread that may wait here. Otherwise null. */
static inline Thread *patch_caller(void)
{
    Core *core = this_core;
    if (!core || !core->current || core->home->care & CARE_BARRED ||
        core->home->ts != PyThreadState_Get() || interp_is_finalizing())
        return NULL;
    Fiber *fiber = core->home->current;
    return fiber == core->current->root || fiber->kind != &thread_fiber_kind ? core->current : NULL;
}

extern PyMethodDef divert_functions[], parking_functions[], lock_functions[], condition_functions[],
    file_functions[], identity_functions[];

/* parking.c */

enum {
    PARK_SHIELDED = QT_SHIELDED,
    PARK_IDLY = 1 << 8,    /* the run does not wait for the caller meanwhile */
    PARK_POLLING = 1 << 9, /* the object may become ready with no call of unpark */
};

/* Calls `attempt` until it returns anything but a reference to `busy`, and between calls waits for
 * an unpark of `object`. Returns `busy` at the deadline. */
PyObject *park_until(PyObject *object, PyObject *(*attempt)(void *arg), void *arg, PyObject *busy,
                     qt_time_t deadline, unsigned flags);

/* From any OS thread. Wakes one waiter, and returns whether that one has been woken in vain before.
 */
bool unpark(PyObject *object);

/* Has the calling thread wait until no other occupies `object`. Returns a seat to vacate, which is
 * null if the caller has one already. */
typedef struct seat seat_t;
int occupy(PyObject *object, seat_t **seat);
void vacate(seat_t *seat);

/* Gives way now and then, so that a loop that waits by polling ends. */
enum { FIDGET_SELDOM = 1, FIDGET_OFTEN = 32 };
void patch_fidget(unsigned weight);

/* locks.c */

bool is_plain_lock(PyObject *lock);
PyObject *wait_for_lock(PyObject *lock, qt_time_t deadline, unsigned flags);
PyObject *release_plain_lock(PyObject *lock);

/* For the end of Condition.wait, which nothing may interrupt. */
int retake_lock(PyObject *lock, Py_ssize_t times);

/* identity.c */

unsigned long patch_ident(void);

#endif
