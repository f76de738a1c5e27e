/* Hands each function of qt_python.h to Python. An argument that is left out is null. */
#include <qt_python.h>

static const qt_python_api_t *qt;

static PyObject *status(int value)
{
    return value < 0 ? NULL : PyLong_FromLong(value);
}

static PyObject *call(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    PyObject *a = NULL, *b = NULL;
    if (!PyArg_ParseTuple(args, "s|OO", &name, &a, &b))
        return NULL;
#define CASE(function, result)       \
    if (strcmp(name, function) == 0) \
    return result
    CASE("create", qt->create(a, b ? PyLong_AsSize_t(b) : 0));
    CASE("current", qt->current());
    CASE("switch_to", qt->switch_to(a, b));
    CASE("switch_to_parent", qt->switch_to_parent(a));
    CASE("throw_into", qt->throw_into(a, b));
    CASE("close", status(qt->close(a)));
    CASE("state", status(qt->state(a)));
    CASE("get_parent", qt->get_parent(a));
    CASE("set_parent", status(qt->set_parent(a, b)));
    CASE("import", status(qt_python_import() ? 0 : -1));
    return Py_BuildValue("IOOO", qt->version, qt->fiber_type, qt->fiber_exit, qt->switch_error);
}

static PyMethodDef functions[] = {{"call", call, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "capsule",
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit_capsule(void)
{
    qt = qt_python_import();
    PyObject *module = qt ? PyModule_Create(&definition) : NULL;
#ifdef Py_GIL_DISABLED
    if (module)
        PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
