/* The qt.threads._scheduler module. qt._core is always loaded first, and has vetted the process. */
#include "python/threads/threads.h"

PyObject *Cancelled, *ChannelClosed;
PyObject *support_module;

static PyObject *current(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return Py_XNewRef(thread_current());
}

static PyObject *usable_cpus(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return PyLong_FromUnsignedLong(qt_usable_cpus_());
}

/* The interpreter calls a METH_FASTCALL function directly, and a METH_NOARGS one through two
 * others.
 */
static PyObject *yield_now(PyObject *module, PyObject *const *Py_UNUSED(args), Py_ssize_t nargs)
{
    return likely(!nargs) ? threads_yield_now(module, NULL)
                          : PyErr_Format(PyExc_TypeError, "yield_now() takes no arguments");
}

static PyMethodDef functions[] = {
    {"spawn", METHOD(threads_spawn), KEYWORDS,
     PyDoc_STR(
         "spawn($module, fn, /, *args, priority=0, bound=False, name=None, stack_size=None,"
         " daemon=False, stay=False)\n--\n\nStart a thread that calls fn(*args), and return it.")},
    {"current", current, METH_NOARGS,
     PyDoc_STR("current($module, /)\n--\n\n"
               "The calling thread. An ordinary OS thread gets one that stands for it.")},
    {"yield_now", METHOD(yield_now), METH_FASTCALL,
     PyDoc_STR("yield_now($module, /)\n--\n\n"
               "Let the runnable threads of this priority or higher have a turn.")},
    {"sleep", threads_sleep, METH_O,
     PyDoc_STR("sleep($module, seconds, /)\n--\n\nBlock this thread for at least that long.")},
    {"select", METHOD(threads_select), METH_VARARGS | METH_KEYWORDS,
     PyDoc_STR("select($module, /, *cases, timeout=None)\n--\n\n"
               "Carry out one case: receive from a Channel, or send a (Channel, value) pair.\n"
               "Return its index, and the value received or None.")},
    {"wait_readable", METHOD(threads_wait_readable), KEYWORDS,
     PyDoc_STR("wait_readable($module, /, fd, timeout=None)\n--\n\n"
               "Block this thread until reading from the descriptor would not block.")},
    {"wait_writable", METHOD(threads_wait_writable), KEYWORDS,
     PyDoc_STR("wait_writable($module, /, fd, timeout=None)\n--\n\n"
               "Block this thread until writing to the descriptor would not block.")},
    {"spawn_native", METHOD(threads_spawn_native), KEYWORDS, NULL},
    {"forget_fd", threads_forget_fd, METH_O, NULL},
    {"usable_cpus", usable_cpus, METH_NOARGS, NULL},
    {"wait_for_events", threads_wait_for_events, METH_VARARGS, NULL},
    {0},
};

/* Before any other hook, which might wait, and so run the parent's threads in the child. */
static int watch_forks(void)
{
    static PyMethodDef definition = {"qt_after_fork", threads_after_fork, METH_NOARGS, NULL};
    PyObject *hook = PyCFunction_New(&definition, NULL);
    int status = hook ? interp_lead_after_fork(hook) : -1;
    Py_XDECREF(hook);
    return status;
}

static int exec_module(PyObject *module)
{
    PyTypeObject *types[] = {&Run_Type,     &Thread_Type,     &Lock_Type,      &RLock_Type,
                             &Event_Type,   &Condition_Type,  &Semaphore_Type, &RWLock_Type,
                             &Channel_Type, &Descriptor_Type, &Holding_Type,   &Local_Type};
    if (!support_module && (support_module = PyImport_ImportModule("qt.threads._support"))) {
        PyObject *ident = call_support("main_ident", "()");
        threads_main_ident = ident ? PyLong_AsUnsignedLongMask(ident) : 0;
        Py_XDECREF(ident);
        if (!ident || !(threads_key = PyUnicode_InternFromString("qt.thread")) ||
            !(Cancelled = PyObject_GetAttrString(support_module, "Cancelled")) ||
            !(ChannelClosed = PyObject_GetAttrString(support_module, "ChannelClosed")) ||
            watch_forks() < 0)
            Py_CLEAR(support_module);
        if (!qt_cxx_exceptions_) /* qt._core loads that runtime where a weak symbol does not see it
                                  */
            qt_cxx_exceptions_ = (qt_cxx_exceptions_t * (*)(void)) get_cxx_exceptions;
    }
    for (size_t i = 0; support_module && i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i]) < 0)
            return -1;
    return support_module ? 0 : -1;
}

static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, (void *)exec_module},
    INTERP_MODULE_SLOTS,
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "qt.threads._scheduler",
    .m_doc = PyDoc_STR("Python threads on the C scheduler."),
    .m_methods = functions,
    .m_slots = slots,
};

PyMODINIT_FUNC PyInit__scheduler(void)
{
    return PyModuleDef_Init(&definition);
}
