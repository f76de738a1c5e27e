/* Every reference to a built-in function or method, however old, leads to one PyMethodDef. So that
 * is where it is patched: the definition's C function becomes one of the entries here. */
#include "python/patch/patch.h"

/* On the CPUs that we run on, this covers the arguments of every calling convention. */
typedef PyObject *any_call_t(PyObject *self, void *a, void *b, void *c, void *d);

typedef struct {
    PyMethodDef definition; /* a copy, as it was */
    PyObject *original;     /* made from that */
    PyObject *replacement;
    bool is_method;
    bool always; /* and not only for a thread that can wait */
} diversion_t;

enum { MOST = 128 };
static diversion_t diversions[MOST];
static size_t count;

/* A module that is imported anew has new types, with the same definitions. */
static PyObject *original_for(diversion_t *self, PyObject *object)
{
    if (!self->is_method || likely(PyObject_TypeCheck(object, PyDescr_TYPE(self->original))))
        return Py_NewRef(self->original);
    PyTypeObject *type = Py_TYPE(object);
    while (type->tp_base && type->tp_methods != PyDescr_TYPE(self->original)->tp_methods)
        type = type->tp_base;
    return PyDescr_NewMethod(type, &self->definition);
}

static PyObject *call_replacement(diversion_t *self, PyObject *object, PyObject *const *args,
                                  Py_ssize_t nargs, PyObject *kwnames, PyObject *kwargs)
{
    enum { FEW = 8 };
    size_t first = 1 + self->is_method;
    size_t given = (size_t)(nargs + (kwnames ? PyTuple_GET_SIZE(kwnames) : 0));
    PyObject *few[FEW],
        **all = first + given <= FEW ? few : PyMem_Malloc((first + given) * sizeof *all);
    if (!all)
        return PyErr_NoMemory();
    all[0] = original_for(self, object);
    all[1] = object;
    for (size_t i = 0; i < given; i++)
        all[first + i] = args[i];
    PyObject *result =
        !all[0]  ? NULL
        : kwargs ? PyObject_VectorcallDict(self->replacement, all, first + (size_t)nargs, kwargs)
                 : PyObject_Vectorcall(self->replacement, all, first + (size_t)nargs, kwnames);
    Py_XDECREF(all[0]);
    if (all != few)
        PyMem_Free(all);
    return result;
}

/* Definitions are shared with subinterpreters, and replacements do not last through shutdown. */
static bool is_diverted(const diversion_t *self)
{
    if (patch_caller())
        return true;
    return self->always && PyInterpreterState_Get() == PyInterpreterState_Main() &&
           !interp_is_finalizing();
}

static __attribute__((noinline)) PyObject *dispatch(PyObject *object, void *a, void *b, void *c,
                                                    void *d, diversion_t *self)
{
    int flags = self->definition.ml_flags;
    if (!is_diverted(self))
        return ((any_call_t *)(void (*)(void))self->definition.ml_meth)(object, a, b, c, d);
    if (flags & METH_METHOD)
        return call_replacement(self, object, b, (Py_ssize_t)c, d, NULL);
    if (flags & METH_FASTCALL)
        return call_replacement(self, object, a, (Py_ssize_t)b, flags & METH_KEYWORDS ? c : NULL,
                                NULL);
    if (flags & METH_VARARGS)
        return call_replacement(self, object, PySequence_Fast_ITEMS((PyObject *)a),
                                PyTuple_GET_SIZE(a), NULL, flags & METH_KEYWORDS ? b : NULL);
    PyObject *only = a;
    return call_replacement(self, object, &only, flags & METH_O ? 1 : 0, NULL, NULL);
}

/* clang-format off */
#define EIGHT(each, n) each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7)
#define SIXTY_FOUR(each, n) EIGHT(each, n##0) EIGHT(each, n##1) EIGHT(each, n##2) EIGHT(each, n##3) \
                            EIGHT(each, n##4) EIGHT(each, n##5) EIGHT(each, n##6) EIGHT(each, n##7)
#define ALL(each) SIXTY_FOUR(each, 00) SIXTY_FOUR(each, 01) /* in octal */
#define DEFINE(n) \
    static PyObject *enter_##n(PyObject *self, void *a, void *b, void *c, void *d) \
    { return dispatch(self, a, b, c, d, &diversions[n]); }
#define NAME(n) enter_##n,
ALL(DEFINE)
static any_call_t *const entries[MOST] = {ALL(NAME)};
/* clang-format on */

/* By position: a built-in function or a method of a built-in type, its replacement, and `always`.
 * Returns the original. Doing it again changes nothing. */
static PyObject *divert(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *target, *replacement;
    int always;
    if (!PyArg_ParseTuple(args, "OOp", &target, &replacement, &always))
        return NULL;
    bool is_method = Py_IS_TYPE(target, &PyMethodDescr_Type);
    if (!is_method && !PyCFunction_CheckExact(target))
        return PyErr_Format(PyExc_TypeError, "cannot patch %R: something else has replaced it",
                            target);
    PyCFunctionObject *function = (PyCFunctionObject *)target;
    PyMethodDef *definition =
        is_method ? ((PyMethodDescrObject *)target)->d_method : function->m_ml;

    INTERP_STOP_OTHERS();
    for (size_t i = 0; i < count; i++)
        if (definition->ml_meth == METHOD(entries[i]))
            return Py_NewRef(diversions[i].original);
    if (count == MOST)
        return PyErr_NoMemory();
    diversion_t *self = &diversions[count];
    *self = (diversion_t){*definition, NULL, replacement, is_method, always};
    self->original =
        is_method ? PyDescr_NewMethod(PyDescr_TYPE(target), &self->definition)
                  : PyCFunction_NewEx(&self->definition, function->m_self, function->m_module);
    if (!self->original)
        return NULL;
    Py_INCREF(replacement);
    definition->ml_meth = METHOD(entries[count++]);
    return Py_NewRef(self->original);
}

PyMethodDef divert_functions[] = {
    {"divert", divert, METH_VARARGS, NULL},
    {0},
};
