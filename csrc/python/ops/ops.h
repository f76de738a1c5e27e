/* The QuickThreads operations for Python: sp.c prepares threads, and ops.c switches between them.
 */
#ifndef QT_PYTHON_OPS_H
#define QT_PYTHON_OPS_H

#include "python/core/stack.h"

/* A qt.SP: the right to use a stack pointer, once. With neither reference, it has been used. */
typedef struct {
    PyObject_HEAD
    qt_t *address;
    Fiber *fiber;    /* a Python thread, if its ticket is still this object */
    Stack *stack;    /* a C thread, or with serial 0 an empty stack */
    uint64_t serial; /* of the C thread */
    bool given_to_c; /* C may have the address */
} SP;

/* The thread that an sp stands for: one new reference, to a fiber or to a C thread's stack. */
typedef struct {
    Fiber *fiber;
    Stack *stack;
    qt_t *sp;
} target_t;

/* sp.c */

extern PyTypeObject SP_Type;
extern PyMethodDef sp_functions[];

/* The SP of a fiber that is parked or prepared. */
PyObject *sp_for_fiber(Fiber *fiber);

/* Finds the thread that `object`, an SP or a cffi pointer, stands for, and sees that it can be
 * resumed. After that no Python code may run, and sp_use marks the object as used. */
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

/* Runs the helper of the switch that has just landed, and returns its result. Steals `value`. */
PyObject *ops_run_helper(Home *home, Fiber *previous, PyObject *value);

/* The same on a C thread's stack. */
int ops_run_helper_for_c(Home *home, Fiber *previous, void **result);

int ops_add_to(PyObject *module);

#endif
