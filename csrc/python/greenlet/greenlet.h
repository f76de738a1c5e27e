/* greenlet's API, as a face on fibers.
 *
 * A greenlet owns a fiber of greenlet_kind, and is that fiber's `face` and its handle. Any other
 * fiber gets a face when code asks for one, which stays attached until the fiber ends. That is how
 * each thread has a main greenlet, and why code written for greenlet can park a qt.Fiber and find
 * it again.
 *
 * A greenlet that has not started belongs to the thread of its parent, whichever that is by then.
 */
#ifndef QT_PYTHON_GREENLET_H
#define QT_PYTHON_GREENLET_H

#include "python/core/switch.h"

/* Compiled extensions embed this struct in their subclasses, so its size and order are fixed. */
typedef struct {
    PyObject_HEAD
    PyObject *weakrefs;
    PyObject *dict;
    Fiber *fiber;
} Greenlet;

/* greenlet.c */

extern PyTypeObject Greenlet_Type;
extern _Atomic size_t main_greenlet_count;

/* The face of a fiber to which the caller has access, made if need be. A new reference. */
PyObject *greenlet_of(Fiber *fiber);
PyObject *greenlet_current(void);

/* Either argument may be null. */
PyObject *greenlet_new(PyObject *run, PyObject *parent);

PyObject *greenlet_get_parent(Greenlet *self, void *unused);
int greenlet_set_parent(Greenlet *self, PyObject *parent, void *unused);

static inline bool greenlet_is_active(const Greenlet *self)
{
    FIBER_ACCESS(self->fiber);
    return self->fiber->state < FIBER_NEW;
}

/* switch.c */

extern const fiber_kind_t greenlet_kind;
extern PyObject *GreenletError, *GreenletExit;
extern PyObject *greenlet_no_args;  /* the empty tuple */
extern PyObject *greenlet_run_name; /* "run" */

/* Whether a fiber is a greenlet that is not yet tied to a thread. */
static inline bool greenlet_can_move(const Fiber *fiber)
{
    return fiber->state == FIBER_NEW && fiber->kind == &greenlet_kind && !fiber->sp;
}

/* The home that a fiber runs in, or would if it were started now. It looks at its ancestors. */
Home *greenlet_home(const Fiber *fiber);

/* `args` is a tuple, and `kwargs` a dict or null. */
PyObject *greenlet_switch(Greenlet *self, PyObject *args, PyObject *kwargs);

/* The same as the method. */
PyObject *greenlet_switch_method(Greenlet *self, PyObject *const *args, Py_ssize_t nargs,
                                 PyObject *kwnames);

/* Any of the three may be null. */
PyObject *greenlet_throw(Greenlet *self, PyObject *type, PyObject *value, PyObject *traceback);

/* watch.c */

extern PyMethodDef greenlet_watch_functions[];

/* fiber_hooks.trace. */
PyObject *greenlet_after_switch(Fiber *origin, Fiber *target, PyObject *value);

/* Calls the trace callback, which the thread must have. Steals a value, and returns one. */
PyObject *greenlet_trace(Fiber *origin, Fiber *target, PyObject *value);

/* Steals `tracer`, which may be null, and returns the reference to the old one. */
PyObject *greenlet_swap_tracer(Home *home, PyObject *tracer);

#endif
