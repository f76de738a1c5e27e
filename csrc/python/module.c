/* The qt._core module. */
#include "python/capi.h"
#include "python/core/calls.h"
#include "python/core/collector.h"
#include "python/core/report.h"
#include "python/core/seal.h"
#include "python/core/stack.h"
#include "python/core/switch.h"
#include "python/coroutines/coroutine.h"
#include "python/ops/ops.h"

static PyObject *current(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Home *home = home_get_reaped();
    return home ? Py_NewRef(home->current) : NULL;
}

static int append(Fiber *fiber, void *list)
{
    if (!interp_try_incref(fiber))
        return 0;
    int status = PyList_Append(list, (PyObject *)fiber);
    Py_DECREF(fiber);
    return status;
}

static int append_all(PyObject *list)
{
    INTERP_STOP_OTHERS();
    return each_fiber(append, list);
}

static PyObject *fibers(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    homes_sweep();
    PyObject *list = home_get_reaped() ? PyList_New(0) : NULL;
    if (list && append_all(list) < 0)
        Py_CLEAR(list);
    return list;
}

static PyMethodDef functions[] = {
    {"current", current, METH_NOARGS,
     PyDoc_STR(
         "current($module, /)\n--\n\nThe running fiber. Each OS thread starts in a main one.")},
    {"fibers", fibers, METH_NOARGS,
     PyDoc_STR("fibers($module, /)\n--\n\nEvery fiber that has not ended, on all OS threads.")},
    {0},
};

/* The state is static, since the C library under it is one to a process. So it serves one
 * interpreter, and one life of it. */
static enum { UNUSED, IN_USE, FINALIZED } process_state;

static void note_finalized(void)
{
    process_state = FINALIZED;
}

static int set_up_process(void)
{
    if (PyInterpreterState_Get() != PyInterpreterState_Main() || process_state == FINALIZED) {
        PyErr_Format(PyExc_ImportError, "quickthreads cannot be imported %s",
                     process_state == FINALIZED ? "again after Py_Finalize"
                                                : "in a subinterpreter");
        return -1;
    }
    if (process_state == IN_USE)
        return 0;
    if (!(glue_module = PyImport_ImportModule("qt._glue")) ||
        !(FiberExit = glue_attribute("FiberExit")) ||
        !(SwitchError = glue_attribute("SwitchError")) || seal_init() < 0 || homes_init() < 0 ||
        collector_init() < 0)
        return -1;
    (void)Py_AtExit(note_finalized);
    process_state = IN_USE;
    return 0;
}

static int exec_module(PyObject *module)
{
    if (set_up_process() < 0 || PyModule_AddType(module, &Fiber_Type) < 0 ||
        PyModule_AddType(module, &Stack_Type) < 0 || ops_add_to(module) < 0 ||
        iterate_add_to(module) < 0 || aio_add_to(module) < 0 || capi_add_to(module) < 0 ||
        PyModule_AddFunctions(module, seal_functions) < 0 ||
        PyModule_AddFunctions(module, report_functions) < 0 ||
        PyModule_AddFunctions(module, thread_stack_functions) < 0)
        return -1;
    return 0;
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, (void *)exec_module},
    INTERP_MODULE_SLOTS,
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "qt._core",
    .m_doc = PyDoc_STR("Switching between Python frames."),
    .m_methods = functions,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__core(void)
{
    return PyModuleDef_Init(&definition);
}
