/* The qt._greenlet module, which stands in for greenlet._greenlet, and greenlet's C API. */
#include "python/greenlet/greenlet.h"

#include "python/core/calls.h"

/* The C API. */

static bool is_greenlet(void *object)
{
    if (object && PyObject_TypeCheck((PyObject *)object, &Greenlet_Type))
        return true;
    PyErr_BadArgument();
    return false;
}

static PyObject *api_throw(Greenlet *self, PyObject *type, PyObject *value, PyObject *traceback)
{
    return is_greenlet(self) ? greenlet_throw(self, type, value, traceback) : NULL;
}

static PyObject *api_switch(Greenlet *self, PyObject *args, PyObject *kwargs)
{
    if (!is_greenlet(self))
        return NULL;
    if (args && !PyTuple_Check(args))
        return PyErr_Format(PyExc_TypeError, "PyGreenlet_Switch takes a tuple of arguments");
    /* Cython passes None for no keywords. */
    return greenlet_switch(self, args ? args : greenlet_no_args,
                           kwargs && PyDict_Check(kwargs) ? kwargs : NULL);
}

static int api_set_parent(Greenlet *self, PyObject *parent)
{
    return is_greenlet(self) ? greenlet_set_parent(self, parent, NULL) : -1;
}

static int api_is_main(Greenlet *self)
{
    return is_greenlet(self) ? !self->fiber->kind : -1;
}

static int api_is_started(Greenlet *self)
{
    return is_greenlet(self) ? fiber_public_state(self->fiber) != PUBLIC_NEW : -1;
}

static int api_is_active(Greenlet *self)
{
    return is_greenlet(self) ? greenlet_is_active(self) : -1;
}

/* Null with no exception for a main greenlet. */
static PyObject *api_get_parent(Greenlet *self)
{
    return is_greenlet(self) && self->fiber->kind ? greenlet_get_parent(self, NULL) : NULL;
}

static PyObject *new_capsule(void)
{
    static void *slots[12];
    void *const in_order[] = {
        &Greenlet_Type,
        GreenletError,
        GreenletExit,
        (void *)greenlet_new,
        (void *)greenlet_current,
        (void *)api_throw,
        (void *)api_switch,
        (void *)api_set_parent,
        (void *)api_is_main,
        (void *)api_is_started,
        (void *)api_is_active,
        (void *)api_get_parent,
    };
    _Static_assert(sizeof in_order == sizeof slots, "greenlet's C API");
    memcpy(slots, in_order, sizeof slots);
    return PyCapsule_New(slots, "greenlet._C_API", NULL);
}

/* The Python API. */

static PyObject *getcurrent(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return greenlet_current();
}

static PyObject *settrace(PyObject *Py_UNUSED(module), PyObject *tracer)
{
    Home *home = home_get();
    if (!home)
        return NULL;
    PyObject *old = greenlet_swap_tracer(home, tracer == Py_None ? NULL : Py_NewRef(tracer));
    return old ? old : Py_NewRef(Py_None);
}

static PyObject *gettrace(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Home *home = home_get();
    return home ? Py_NewRef(home->tracer ? home->tracer : Py_None) : NULL;
}

/* The probes that greenlet's test suite looks for leaks with. */

static PyObject *count_mains(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return PyLong_FromSize_t(main_greenlet_count);
}

static PyObject *count_pending(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return PyLong_FromLong(0); /* a thread has cleaned up after itself by the time that it ends */
}

static PyObject *set_thread_local(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *key, *value, *dict = PyThreadState_GetDict();
    if (!PyArg_ParseTuple(args, "OO", &key, &value))
        return NULL;
    key = dict ? Py_BuildValue("(sO)", "qt.greenlet", key) : PyErr_NoMemory();
    int status = key ? PyDict_SetItem(dict, key, value) : -1;
    Py_XDECREF(key);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

#if !PY_FROM(13)
static PyObject *trash_nesting(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return PyLong_FromLong(PyThreadState_Get()->TS_TRASH_NESTING);
}
#endif

static PyMethodDef functions[] = {
    {"getcurrent", getcurrent, METH_NOARGS,
     PyDoc_STR("getcurrent($module, /)\n--\n\nThe running greenlet.")},
    {"settrace", settrace, METH_O,
     PyDoc_STR("settrace($module, callback, /)\n--\n\n"
               "Have callback(event, (origin, target)) called after each switch on this thread.\n"
               "None stops that. Returns the previous callback.")},
    {"gettrace", gettrace, METH_NOARGS,
     PyDoc_STR("gettrace($module, /)\n--\n\nThis thread's trace callback, or None.")},
    {"get_total_main_greenlets", count_mains, METH_NOARGS, NULL},
    {"get_pending_cleanup_count", count_pending, METH_NOARGS, NULL},
    {"set_thread_local", set_thread_local, METH_VARARGS, NULL},
#if !PY_FROM(13)
    {"get_tstate_trash_delete_nesting", trash_nesting, METH_NOARGS, NULL},
#endif
    {0},
};

static int make_constants(void)
{
    if (GreenletExit)
        return 0;
    fiber_hooks.trace = greenlet_after_switch;
    greenlet_no_args = PyTuple_New(0);
    if (!(greenlet_run_name = PyUnicode_InternFromString("run")))
        return -1;
    GreenletError =
        PyErr_NewExceptionWithDoc("greenlet.error", "A switch cannot be made.", NULL, NULL);
    if (GreenletError)
        GreenletExit = PyErr_NewExceptionWithDoc(
            "greenlet.GreenletExit",
            "Raised inside a greenlet to end it. If it is not caught, it is the greenlet's result.",
            PyExc_BaseException, NULL);
    return GreenletExit ? 0 : -1;
}

static int exec_module(PyObject *module)
{
    static const char *const on_class[] = {"getcurrent", "settrace",     "gettrace",
                                           "error",      "GreenletExit", NULL};
    PyObject *core = PyImport_ImportModule("qt._core"); /* which may refuse this interpreter */
    PyObject *capsule = core && make_constants() == 0 ? new_capsule() : NULL;
    bool ok = capsule && PyModule_AddObjectRef(module, "_C_API", capsule) == 0 &&
              PyModule_AddObjectRef(module, "error", GreenletError) == 0 &&
              PyModule_AddObjectRef(module, "GreenletExit", GreenletExit) == 0 &&
              PyModule_AddFunctions(module, greenlet_watch_functions) == 0 &&
              PyModule_AddType(module, &Greenlet_Type) == 0;
    for (const char *const *name = on_class; ok && *name; name++) {
        PyObject *value = PyObject_GetAttrString(module, *name);
        ok = value && PyDict_SetItemString(Greenlet_Type.tp_dict, *name, value) == 0;
        Py_XDECREF(value);
        PyType_Modified(&Greenlet_Type);
    }
    Py_XDECREF(capsule);
    Py_XDECREF(core);
    return ok ? 0 : -1;
}

static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, (void *)exec_module},
    INTERP_MODULE_SLOTS,
};

static PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "qt._greenlet",
    .m_methods = functions,
    .m_slots = module_slots,
};

PyMODINIT_FUNC PyInit__greenlet(void)
{
    return PyModuleDef_Init(&definition);
}
