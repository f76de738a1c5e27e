/* The qt._core module. */
#include "python/core/calls.h"

#include "python/ops/ops.h"
#include "python/core/report.h"
#include "python/core/seal.h"
#include "python/core/stack.h"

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

/* Held from import on, so that using it never has to import on a small stack or at shutdown. */
static PyObject *glue;

PyObject *call_glue(const char *function, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    PyObject *args = Py_VaBuildValue(format, values);
    va_end(values);
    PyObject *callable = args ? PyObject_GetAttrString(glue, function) : NULL;
    PyObject *result = callable ? PyObject_Call(callable, args, NULL) : NULL;
    Py_XDECREF(callable);
    Py_XDECREF(args);
    return result;
}

static PyObject *current(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Home *home = home_get();
    if (!home)
        return NULL;
    if (unlikely(home->care & CARE_DOOMED))
        home_reap(home);
    return Py_NewRef(home->current);
}

static int append(Fiber *fiber, void *list)
{
    return PyList_Append(list, (PyObject *)fiber);
}

static PyObject *fibers(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Home *home = home_get();
    if (!home)
        return NULL;
    home_reap(home);
    PyObject *list = PyList_New(0);
    if (list && each_fiber(append, list) < 0)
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
    if (interp_init() < 0 || !(glue = PyImport_ImportModule("qt._glue")) ||
        !(FiberExit = PyObject_GetAttrString(glue, "FiberExit")) ||
        !(SwitchError = PyObject_GetAttrString(glue, "SwitchError")) || seal_init(glue) < 0)
        return -1;
    home_init();
    (void)Py_AtExit(note_finalized);
    process_state = IN_USE;
    return 0;
}

static int exec_module(PyObject *module)
{
    if (set_up_process() < 0 || PyModule_AddType(module, &Fiber_Type) < 0 ||
        PyModule_AddType(module, &Stack_Type) < 0 || ops_add_to(module) < 0 ||
        capi_add_to(module) < 0 || PyModule_AddFunctions(module, seal_functions) < 0 ||
        PyModule_AddFunctions(module, report_functions) < 0)
        return -1;
    return 0;
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, (void *)exec_module},
    {0},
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
