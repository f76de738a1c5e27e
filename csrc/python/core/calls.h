/* Small things that all of qt._core uses. */
#ifndef QT_PYTHON_MODULE_H
#define QT_PYTHON_MODULE_H

#include "python/core/interp.h"

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

/* For `.ob_base =` in a type: a form of the macro that ends without a comma. */
#define TYPE_HEAD PyVarObject_HEAD_INIT(NULL, 0).tp_itemsize = 0

/* Sorts the arguments of a vectorcall into `out` by the null-terminated `names`, of which the first
 * `required` must be given. The others are left null. */
int parse_arguments(const char *function, const char *const *names, Py_ssize_t required,
                    PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames, PyObject **out);

/* Calls a function of qt._glue, with arguments as for Py_BuildValue("(...)"). */
PyObject *call_glue(const char *function, const char *format, ...);

#endif
