/* Fibers for CPython extensions and hosts, through a capsule. Nothing needs to be linked.
 *
 * Every function needs the GIL. Arguments are borrowed and results are new references. Failure is
 * null or -1, with an exception set. See docs/embedding.md. */
#ifndef QT_PYTHON_H
#define QT_PYTHON_H

#include <Python.h>

/* A later version only adds members at the end of qt_python_api_t. */
#define QT_PYTHON_API_VERSION 1
#define QT_PYTHON_CAPSULE "qt._core._C_API"

enum { QT_FIBER_NEW, QT_FIBER_RUNNING, QT_FIBER_PARKED, QT_FIBER_DEAD };

typedef struct qt_python_api {
    unsigned version;
    PyTypeObject *fiber_type; /* qt.Fiber */
    PyObject *fiber_exit;     /* qt.FiberExit */
    PyObject *switch_error;   /* qt.SwitchError */

    /* qt.Fiber(function, stack_size), where 0 is the default size. For a body in C, make the
     * function with PyCFunction_New. */
    PyObject *(*create)(PyObject *function, size_t stack_size);
    PyObject *(*current)(void);

    /* fiber.switch(value), or fiber.switch() if `value` is null. */
    PyObject *(*switch_to)(PyObject *fiber, PyObject *value);

    /* Switches to the running fiber's parent in the same way. */
    PyObject *(*switch_to_parent)(PyObject *value);

    /* `exception` is an instance or a class. */
    PyObject *(*throw_into)(PyObject *fiber, PyObject *exception);
    int (*close)(PyObject *fiber);

    /* One of QT_FIBER_*. */
    int (*state)(PyObject *fiber);

    /* None for a main fiber. */
    PyObject *(*get_parent)(PyObject *fiber);
    int (*set_parent)(PyObject *fiber, PyObject *parent);
} qt_python_api_t;

/* Imports qt. The result is good for the life of the interpreter. */
static inline const qt_python_api_t *qt_python_import(void)
{
    const qt_python_api_t *api = (const qt_python_api_t *)PyCapsule_Import(QT_PYTHON_CAPSULE, 0);
    if (!api || api->version >= QT_PYTHON_API_VERSION)
        return api;
    PyErr_Format(PyExc_ImportError,
                 "this code needs version %d of the quickthreads C API, and version %u is "
                 "installed; upgrade quickthreads",
                 QT_PYTHON_API_VERSION, api->version);
    return NULL;
}

#endif
