/* threads.local. A thread's `locals` maps each local's key to a dict of that thread's values. An
 * entry goes only with its thread or its local, so a caller that has both can borrow it. */
#include "python/threads/threads.h"

typedef struct {
    PyObject_HEAD
    PyObject *key; /* a weak reference to the local itself */
    PyObject *weakrefs;
} Local;

static PyObject *local_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    if (PyTuple_GET_SIZE(args) || (kwargs && PyDict_GET_SIZE(kwargs)))
        return PyErr_Format(PyExc_TypeError, "local() takes no arguments");
    Local *self = (Local *)type->tp_alloc(type, 0);
    if (self && !(self->key = PyWeakref_NewRef((PyObject *)self, NULL)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void local_dealloc(Local *self)
{
    PyObject_ClearWeakRefs((PyObject *)self);
    Py_XDECREF(self->key);
    Py_TYPE(self)->tp_free(self);
}

/* The calling thread's dict. Borrowed. */
static PyObject *values_of(Local *self)
{
    Thread *thread = thread_current();
    if (unlikely(!thread))
        return NULL;
    PyObject *values = thread->locals ? PyDict_GetItemWithError(thread->locals, self->key) : NULL;
    if (unlikely(!values) && !PyErr_Occurred()) {
        values = call_support("add_local", "(OO)", thread, self->key);
        Py_XDECREF(values);
    }
    return values;
}

static void raise_not_set(PyObject *name)
{
    PyErr_Format(PyExc_AttributeError, "this thread has not set %R", name);
}

static PyObject *local_getattro(Local *self, PyObject *name)
{
    PyObject *values = values_of(self);
    PyObject *value = values ? Py_XNewRef(PyDict_GetItemWithError(values, name)) : NULL;
    if (likely(value) || PyErr_Occurred())
        return value;
    value = PyObject_GenericGetAttr((PyObject *)self, name);
    if (!value && PyErr_ExceptionMatches(PyExc_AttributeError))
        raise_not_set(name);
    return value;
}

static int local_setattro(Local *self, PyObject *name, PyObject *value)
{
    PyObject *values = values_of(self);
    if (unlikely(!values))
        return -1;
    if (likely(value))
        return PyDict_SetItem(values, name, value);
    int status = PyDict_DelItem(values, name);
    if (status < 0 && PyErr_ExceptionMatches(PyExc_KeyError))
        raise_not_set(name);
    return status;
}

PyTypeObject Local_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.threads.local",
    .tp_doc = PyDoc_STR("local()\n--\n\nAn object whose attributes are separate in each thread, "
                        "and go when the thread ends."),
    .tp_basicsize = sizeof(Local),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_weaklistoffset = offsetof(Local, weakrefs),
    .tp_new = local_new,
    .tp_dealloc = (destructor)local_dealloc,
    .tp_getattro = (getattrofunc)local_getattro,
    .tp_setattro = (setattrofunc)local_setattro,
};
