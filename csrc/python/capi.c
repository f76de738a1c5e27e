#include "python/capi.h"

#include "python/core/switch.h"
#include "qt_python.h"

_Static_assert(QT_FIBER_NEW == (int)PUBLIC_NEW && QT_FIBER_RUNNING == (int)PUBLIC_RUNNING &&
                   QT_FIBER_PARKED == (int)PUBLIC_PARKED && QT_FIBER_DEAD == (int)PUBLIC_DEAD,
               "as fiber_public_state has them");

static Fiber *as_fiber(PyObject *object)
{
    if (object && Py_IS_TYPE(object, &Fiber_Type))
        return (Fiber *)object;
    PyErr_Format(PyExc_TypeError, "expected a qt.Fiber, not %.100s",
                 object ? Py_TYPE(object)->tp_name : "NULL");
    return NULL;
}

static PyObject *create(PyObject *function, size_t stack_size)
{
    PyObject *size = stack_size ? PyLong_FromSize_t(stack_size) : Py_NewRef(Py_None);
    PyObject *args[] = {function ? function : Py_None, size};
    PyObject *fiber = size ? PyObject_Vectorcall((PyObject *)&Fiber_Type, args, 2, NULL) : NULL;
    Py_XDECREF(size);
    return fiber;
}

static PyObject *current(void)
{
    Home *home = home_get();
    return home ? Py_NewRef(home->current) : NULL;
}

static PyObject *switch_to(PyObject *object, PyObject *value)
{
    Fiber *fiber = as_fiber(object);
    if (!fiber)
        return NULL;
    return value ? fiber_switch(fiber, Py_NewRef(value))
                 : fiber_switch_method(fiber, NULL, 0, NULL);
}

static PyObject *switch_to_parent(PyObject *value)
{
    Home *home = home_get();
    if (!home)
        return NULL;
    PyObject *parent = Py_XNewRef(home->current->parent);
    if (!parent)
        return PyErr_Format(SwitchError, "cannot switch to the parent of %R: it has none",
                            home->current);
    PyObject *result = switch_to(parent, value);
    Py_DECREF(parent);
    return result;
}

static PyObject *throw_into(PyObject *fiber, PyObject *exception)
{
    return as_fiber(fiber) ? PyObject_CallMethod(fiber, "throw", "(O)", exception) : NULL;
}

static int close_fiber(PyObject *fiber)
{
    return as_fiber(fiber) ? fiber_close((Fiber *)fiber) : -1;
}

static int state(PyObject *fiber)
{
    return as_fiber(fiber) ? (int)fiber_public_state((Fiber *)fiber) : -1;
}

static PyObject *get_parent(PyObject *object)
{
    Fiber *fiber = as_fiber(object);
    return fiber ? fiber_get_parent(fiber, NULL) : NULL;
}

static int set_parent(PyObject *fiber, PyObject *parent)
{
    return as_fiber(fiber) ? fiber_set_parent((Fiber *)fiber, parent, NULL) : -1;
}

int capi_add_to(PyObject *module)
{
    static qt_python_api_t api = {
        .version = QT_PYTHON_API_VERSION,
        .fiber_type = &Fiber_Type,
        .create = create,
        .current = current,
        .switch_to = switch_to,
        .switch_to_parent = switch_to_parent,
        .throw_into = throw_into,
        .close = close_fiber,
        .state = state,
        .get_parent = get_parent,
        .set_parent = set_parent,
    };
    api.fiber_exit = FiberExit;
    api.switch_error = SwitchError;
    PyObject *capsule = PyCapsule_New(&api, QT_PYTHON_CAPSULE, NULL);
    int status = PyModule_AddObjectRef(module, "_C_API", capsule);
    Py_XDECREF(capsule);
    return status;
}
