/* Taking calls from Python, and making them. */
#ifndef QT_PYTHON_CALLS_H
#define QT_PYTHON_CALLS_H

#include "python/core/interp.h"

#define METHOD(function) ((PyCFunction)(void (*)(void))(function))
#define KEYWORDS (METH_FASTCALL | METH_KEYWORDS)

/* For `.ob_base =` in a type: a form of the macro that ends without a comma. */
#define TYPE_HEAD PyVarObject_HEAD_INIT(NULL, 0).tp_itemsize = 0

/* Sorts the arguments of a vectorcall into `out` by the null-terminated `names`, of which the first
 * `required` must be given. The others are left null. */
int parse_arguments(const char *function, const char *const *names, Py_ssize_t required,
                    PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames, PyObject **out);

/* The arguments of a vectorcall as a tuple, and a dict or null. */
int pack_arguments(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames,
                   PyObject **positional, PyObject **keywords);

/* Calls a function of a module, with arguments as for Py_BuildValue("(...)"). */
PyObject *call_in_module(PyObject *module, const char *function, const char *format, ...);

/* qt._glue. It is held from import on, so that using it never has to import at shutdown. */
extern PyObject *glue_module;
#define call_glue(...) call_in_module(glue_module, __VA_ARGS__)
#define glue_attribute(name) PyObject_GetAttrString(glue_module, name)

#endif
