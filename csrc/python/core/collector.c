#include "python/core/collector.h"

#include "python/ops/native.h"

static const void *collecting; /* a fiber; only ever compared */
static bool informed;          /* false until a callback: a pass may have begun before we watched */

bool collector_is_on(const Fiber *fiber)
{
    if (!informed && interp_is_collecting())
        return true;
    return fiber == collecting || interp_is_finalizing(); /* whose passes are not announced */
}

static PyObject *note_pass(PyObject *Py_UNUSED(self), PyObject *args)
{
    const char *phase;
    PyObject *info;
    Home *home = home_get();
    if (!home || !PyArg_ParseTuple(args, "sO!", &phase, &PyDict_Type, &info))
        return NULL;
    bool starting = strcmp(phase, "start") == 0;
    informed = true;
    collecting = starting ? home->current : NULL;

    PyObject *generation = PyDict_GetItemString(info, "generation");
    if (starting && generation && PyLong_CheckExact(generation) && PyLong_AsLong(generation) == 2)
        native_sweep();
    Py_RETURN_NONE;
}

int collector_watch(void)
{
    static PyMethodDef definition = {"qt_note_pass", note_pass, METH_VARARGS, NULL};
    static bool watching;
    if (watching)
        return 0;
    PyObject *gc = PyImport_ImportModule("gc");
    PyObject *callbacks = gc ? PyObject_GetAttrString(gc, "callbacks") : NULL;
    PyObject *callback = callbacks ? PyCFunction_New(&definition, NULL) : NULL;
    watching = callback && PyList_Append(callbacks, callback) == 0;
    Py_XDECREF(callback);
    Py_XDECREF(callbacks);
    Py_XDECREF(gc);
    return watching ? 0 : -1;
}
