/* The QuickThreads operations for Python: sp.c prepares threads, and ops.c switches between them.
 */
#ifndef QT_PYTHON_OPS_H
#define QT_PYTHON_OPS_H

#include "python/core/stack.h"
#include "python/core/switch.h"

/* A qt.SP: the right to use a stack pointer, once. With neither reference, it has been used.
 *
 * One that was made for a fiber belongs to that fiber's OS thread, as the fiber does. The shared
 * section guards the others, and all that concerns C threads. */
typedef struct {
    PyObject_HEAD
    uint64_t home; /* the id of the fiber's, or 0 */
    qt_t *address;
    Fiber *fiber;    /* a Python thread, if its ticket is still this object */
    Stack *stack;    /* a C thread, or with serial 0 an empty stack */
    uint64_t serial; /* of the C thread */
    bool given_to_c; /* C may have the address */
} SP;

extern PyTypeObject SP_Type;

/* The thread that an sp stands for: a hold on a fiber, or a reference to a C thread's stack. */
typedef struct {
    Fiber *fiber;
    Stack *stack;
    qt_t *sp;
} target_t;

/* A helper and its arguments. The objects are borrowed from the thread that left. */
typedef struct {
    PyObject *helper, *a0, *a1;
    void (*c_helper)(void); /* null for a Python helper */
    void *c0, *c1;
} handoff_t;

/* Our part of a home, which is its `arrivals`. */
typedef struct {
    handoff_t handoff;  /* in flight */
    PyObject *exposed;  /* null, or a dict from sp to the fibers that C threads may resume */
    visitor_t *visitor; /* the C threads, all as one; null until one runs */
    Stack *entered;     /* a reference: the stack that Python last switched to */
    enum { RESUMED, HELPER_FAILED, THREAD_RETURNED } outcome; /* of the C threads' turn */
} ops_home_t;

/* Whether it is the SP of one of the calling OS thread's fibers. */
static inline bool sp_is_local(PyObject *object)
{
    return Py_IS_TYPE(object, &SP_Type) && ((SP *)object)->home == PyThreadState_Get()->id;
}

static inline bool sp_holds_fiber(const SP *self)
{
    return self->fiber && self->fiber->ticket == self;
}

static inline ops_home_t *ops_of(const Home *home)
{
    return home->arrivals;
}

/* sp.c */

extern PyMethodDef sp_functions[];

/* The SP of a fiber that is parked or prepared. */
PyObject *sp_for_fiber(Fiber *fiber);

/* Finds the thread that `object`, an SP or a cffi pointer, stands for, and sees that it can be
 * resumed. Unless sp_is_local, this needs the shared section. After that no Python code may run,
 * and sp_use marks the object as used. */
int sp_resolve(Home *home, PyObject *object, target_t *target);
void sp_use(PyObject *object);

/* Sets *address for a C function pointer, or to null for a Python callable. */
int function_from(PyObject *object, const char *role, void (**address)(void));

/* Converts an argument for C code. */
int pointer_from(PyObject *object, void **pointer);

/* ops.c */

/* The kind of a QT_* thread that runs Python code. `function` is `only` and `args` its arguments,
 * or `function` is null and `args` is (args, t, startup, userf, cleanup). */
extern const fiber_kind_t ops_thread_kind;

/* Who hears of a thread's failure: the nearest fiber from here up that is not itself a thread. */
Fiber *ops_supervisor(Fiber *fiber);

/* Gives the home our part, if it has none. */
int ops_enter(Home *home);

/* Runs the helper of the switch that has just landed on a C thread's stack. */
int ops_run_helper_for_c(Home *home, Fiber *previous, void **result);

int ops_add_to(PyObject *module);

#endif
