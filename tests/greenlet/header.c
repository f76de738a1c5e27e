/* Uses each name of qt/greenlet/greenlet.h. */
#include "greenlet.h"

static PyObject *flags(PyGreenlet *self)
{
    return Py_BuildValue("[iii]", PyGreenlet_MAIN(self), PyGreenlet_STARTED(self),
                         PyGreenlet_ACTIVE(self));
}

PyObject *use_greenlets(PyObject *run)
{
    PyGreenlet_Import();
    PyGreenlet *main = PyGreenlet_GetCurrent();
    PyGreenlet *child = PyGreenlet_New(run, NULL);
    PyObject *fresh = flags(child);
    PyObject *value = PyGreenlet_Switch(child, NULL, NULL);
    PyObject *parked = flags(child);
    PyObject *end = PyGreenlet_Throw(child, PyExc_GreenletExit, NULL, NULL);
    int right = PyGreenlet_Check(child) && PyGreenlet_SetParent(child, main) == 0 &&
                PyErr_GivenExceptionMatches(end, PyExc_GreenletExit) &&
                !PyErr_GivenExceptionMatches(end, PyExc_GreenletError);
    return Py_BuildValue("NNNNNN", value, fresh, parked, flags(child), PyGreenlet_GetParent(child),
                         PyBool_FromLong(right));
}
