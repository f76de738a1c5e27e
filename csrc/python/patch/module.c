/* The qt.threads._patch._native module. qt.threads is always loaded first. */
#include "python/patch/patch.h"

/* A poll object begins with the dict of what is registered, and an _SSLSocket with a weak reference
 * to its socket or null. Neither has a method that tells. */
static PyObject **first_field(PyObject *object)
{
    const char *name = Py_TYPE(object)->tp_name;
    if (strcmp(name, "select.poll") == 0 || strcmp(name, "_ssl._SSLSocket") == 0)
        return (PyObject **)(void *)(object + 1);
    PyErr_Format(PyExc_TypeError, "expected a poll object or an _SSLSocket, not %.100s", name);
    return NULL;
}

static PyObject *get_first_field(PyObject *Py_UNUSED(module), PyObject *object)
{
    INTERP_SECTION(object);
    PyObject **field = first_field(object);
    return field ? Py_NewRef(*field ? *field : Py_None) : NULL;
}

static PyObject *set_first_field(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *object, *value;
    if (!PyArg_ParseTuple(args, "OO", &object, &value))
        return NULL;
    INTERP_SECTION(object);
    PyObject **field = first_field(object);
    if (field && (!*field || Py_TYPE(*field) != Py_TYPE(value)))
        return PyErr_Format(PyExc_TypeError, "expected a value of the same type");
    if (field)
        Py_SETREF(*field, Py_NewRef(value));
    return field ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef functions[] = {
    {"get_first_field", get_first_field, METH_O, NULL},
    {"set_first_field", set_first_field, METH_VARARGS, NULL},
    {0},
};

static int exec_module(PyObject *module)
{
    PyMethodDef *all[] = {divert_functions,    parking_functions, lock_functions,
                          condition_functions, file_functions,    identity_functions};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(all); i++)
        if (PyModule_AddFunctions(module, all[i]) < 0)
            return -1;
    return 0;
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, (void *)exec_module},
    INTERP_MODULE_SLOTS,
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "qt.threads._patch._native",
    .m_doc = PyDoc_STR("The C half of threads.patch."),
    .m_methods = functions,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
