/* The qt.services._services module. qt.threads is always loaded first. */
#include "python/services/services.h"

PyObject *Conflict, *HolderDied;

PyObject *raise_errno(int error)
{
    errno = error;
    return error == ENOMEM ? PyErr_NoMemory() : PyErr_SetFromErrno(PyExc_OSError);
}

static int add_exception(PyObject *module, PyObject **type, const char *name, PyObject *base,
                         const char *doc)
{
    if (!*type && !(*type = PyErr_NewExceptionWithDoc(name, doc, base, NULL)))
        return -1;
    return PyModule_AddObjectRef(module, strrchr(name, '.') + 1, *type);
}

static int exec_module(PyObject *module)
{
    PyTypeObject *types[] = {&SharedLock_Type,  &SharedCondition_Type, &SharedSemaphore_Type,
                             &Cell_Type,        &Proposal_Type,        &Engine_Type,
                             &StoppedWorld_Type};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i]) < 0)
            return -1;
    if (PyModule_AddFunctions(module, signal_functions) < 0 ||
        add_exception(module, &Conflict, "qt.services.Conflict", PyExc_Exception,
                      "A cell that the proposal has read has changed since.") < 0)
        return -1;
    return add_exception(module, &HolderDied, "qt.services.HolderDied", PyExc_RuntimeError,
                         "A process has died holding the lock, and nobody has recovered it.");
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, (void *)exec_module},
    INTERP_MODULE_SLOTS,
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "qt.services._services",
    .m_doc = PyDoc_STR("The runtime services, for Python threads."),
    .m_methods = runtime_functions,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__services(void)
{
    return PyModuleDef_Init(&definition);
}
