#include "python/core/calls.h"

PyObject *glue_module;

int parse_arguments(const char *function, const char *const *names, Py_ssize_t required,
                    PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames, PyObject **out)
{
    Py_ssize_t count;
    for (count = 0; names[count]; count++)
        out[count] = count < nargs ? args[count] : NULL;
    if (nargs > count) {
        PyErr_Format(PyExc_TypeError, "%s() takes at most %zd arguments (%zd given)", function,
                     count, nargs);
        return -1;
    }
    for (Py_ssize_t k = 0; kwnames && k < PyTuple_GET_SIZE(kwnames); k++) {
        PyObject *keyword = PyTuple_GET_ITEM(kwnames, k);
        Py_ssize_t i = 0;
        while (i < count && PyUnicode_CompareWithASCIIString(keyword, names[i]) != 0)
            i++;
        if (i == count || out[i]) {
            PyErr_Format(PyExc_TypeError, "%s() got %s argument %R", function,
                         i == count ? "an unexpected keyword" : "multiple values for", keyword);
            return -1;
        }
        out[i] = args[nargs + k];
    }
    for (Py_ssize_t i = nargs; i < required; i++) {
        if (!out[i]) {
            PyErr_Format(PyExc_TypeError, "%s() missing required argument '%s'", function,
                         names[i]);
            return -1;
        }
    }
    return 0;
}

int pack_arguments(PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames,
                   PyObject **positional, PyObject **keywords)
{
    *positional = PyTuple_New(nargs);
    *keywords = *positional && kwnames ? PyDict_New() : NULL;
    int status = *positional && (*keywords || !kwnames) ? 0 : -1;
    for (Py_ssize_t i = 0; *positional && i < nargs; i++)
        PyTuple_SET_ITEM(*positional, i, Py_NewRef(args[i]));
    for (Py_ssize_t i = 0; status == 0 && kwnames && i < PyTuple_GET_SIZE(kwnames); i++)
        status = PyDict_SetItem(*keywords, PyTuple_GET_ITEM(kwnames, i), args[nargs + i]);
    if (status < 0) {
        Py_CLEAR(*positional);
        Py_CLEAR(*keywords);
    }
    return status;
}

PyObject *call_in_module(PyObject *module, const char *function, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    PyObject *args = Py_VaBuildValue(format, values);
    va_end(values);
    PyObject *callable = args ? PyObject_GetAttrString(module, function) : NULL;
    PyObject *result = callable ? PyObject_Call(callable, args, NULL) : NULL;
    Py_XDECREF(callable);
    Py_XDECREF(args);
    return result;
}
