/* The greenlet type. Programs match on greenlet's messages and reprs, so those are kept. */
#include "python/greenlet/greenlet.h"

#include "python/core/calls.h"
#include "python/core/seal.h"

_Static_assert(sizeof(Greenlet) == sizeof(PyObject) + 3 * sizeof(void *), "greenlet's layout");

_Atomic size_t main_greenlet_count;

/* Creation. */

/* Until it has a fiber, a finalizer must not be able to find it through the collector. */
static Greenlet *allocate(PyTypeObject *type)
{
    if (type != &Greenlet_Type) { /* object.__new__ refuses abstract classes */
        PyObject *self = PyBaseObject_Type.tp_new(type, greenlet_no_args, NULL);
        if (self)
            PyObject_GC_UnTrack(self);
        return (Greenlet *)self;
    }
    /* For a fast `g.switch`, CPython 3.11 needs the dict to exist, and later ones need it not to.
     */
    PyObject *dict = PY_FROM(12) ? NULL : PyDict_New();
    Greenlet *self = dict || PY_FROM(12) ? PyObject_GC_New(Greenlet, type) : NULL;
    if (!self) {
        Py_XDECREF(dict);
        return NULL;
    }
    self->weakrefs = NULL;
    self->dict = dict;
    self->fiber = NULL;
    return self;
}

/* Steals `fiber`. */
static PyObject *attach(Greenlet *self, Fiber *fiber)
{
    self->fiber = fiber;
    fiber->face = self;
    PyObject_GC_Track(self);
    return (PyObject *)self;
}

PyObject *greenlet_of(Fiber *fiber)
{
    if (likely(fiber->face && interp_try_incref(fiber->face)))
        return fiber->face;
    INTERP_STOP_OTHERS_IF(fiber->face != NULL);
    if (fiber->face && interp_try_incref(fiber->face))
        return fiber->face;
    bool paused = interp_pause_collector(); /* a finalizer could ask for the same face */
    Greenlet *self = allocate(&Greenlet_Type);
    interp_resume_collector(paused);
    if (!self)
        return NULL;
    if (!fiber->kind)
        main_greenlet_count++;
    attach(self, (Fiber *)Py_NewRef(fiber));
    if (!fiber_has_ended(fiber))
        fiber->attached = Py_NewRef(self);
    return (PyObject *)self;
}

PyObject *greenlet_current(void)
{
    if (unlikely(interp_is_finalizing()))
        return PyErr_Format(PyExc_RuntimeError, "greenlet is being finalized");
    Home *home = home_get_reaped();
    return home ? greenlet_of(home->current) : NULL;
}

static PyObject *greenlet_tp_new(PyTypeObject *type, PyObject *Py_UNUSED(args),
                                 PyObject *Py_UNUSED(kwargs))
{
    Home *home = home_get_reaped();
    Greenlet *self = home ? allocate(type) : NULL;
    if (!self)
        return NULL;
    Fiber *fiber = fiber_new(&greenlet_kind, NULL, home->current);
    if (!fiber) {
        Py_XDECREF(self->dict);
        PyObject_GC_Del(self); /* not by its destructors, which would expect a whole object */
        if (type->tp_flags & Py_TPFLAGS_HEAPTYPE)
            Py_DECREF(type);
        return NULL;
    }
    fiber->handle = (PyObject *)self;
    return attach(self, fiber);
}

/* Leaves in *run the reference that it replaces. */
static bool swap_run(Fiber *fiber, PyObject **run)
{
    FIBER_ACCESS(fiber);
    if (fiber->state != FIBER_NEW || fiber->kind != &greenlet_kind)
        return false;
    PyObject *old = fiber->function;
    fiber->function = Py_XNewRef(*run);
    *run = old;
    return true;
}

static int set_run(Greenlet *self, PyObject *run, void *Py_UNUSED(closure))
{
    if (!swap_run(self->fiber, &run)) {
        PyErr_SetString(PyExc_AttributeError, "run cannot be set after the start of the greenlet");
        return -1;
    }
    Py_XDECREF(run);
    return 0;
}

static int set_up(Greenlet *self, PyObject *run, PyObject *parent)
{
    if (run && set_run(self, run, NULL) < 0)
        return -1;
    return parent && parent != Py_None ? greenlet_set_parent(self, parent, NULL) : 0;
}

PyObject *greenlet_new(PyObject *run, PyObject *parent)
{
    PyObject *self = greenlet_tp_new(&Greenlet_Type, NULL, NULL);
    if (self && set_up((Greenlet *)self, run, parent) < 0)
        Py_CLEAR(self);
    return self;
}

static int greenlet_init(Greenlet *self, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"run", "parent", NULL};
    PyObject *run = NULL, *parent = NULL;
    if (!kwargs && PyTuple_GET_SIZE(args) == 2)
        return set_up(self, PyTuple_GET_ITEM(args, 0), PyTuple_GET_ITEM(args, 1));
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|OO:greenlet", names, &run, &parent))
        return -1;
    return set_up(self, run, parent);
}

/* Subclasses do not inherit this. */
static PyObject *greenlet_vectorcall(PyObject *Py_UNUSED(type), PyObject *const *args,
                                     size_t nargsf, PyObject *kwnames)
{
    static const char *const names[] = {"run", "parent", NULL};
    PyObject *given[2];
    if (parse_arguments("greenlet", names, 0, args, PyVectorcall_NARGS(nargsf), kwnames, given) < 0)
        return NULL;
    return greenlet_new(given[0], given[1]);
}

/* Collection. */

/* Up to CPython 3.14, greenlet has the collector take an unfinished greenlet to be reachable. From
 * 3.15 a cycle through its attributes is collected, and here the fiber is doomed. The collector of
 * a free-threaded build does not ask this, so there the kind says it. */
static int greenlet_is_gc(Greenlet *self)
{
    return PY_FROM(15) || !INTERP_HAS_GIL || !self->fiber || self->fiber->kind != &greenlet_kind ||
           !greenlet_is_active(self) || Py_REFCNT(self) == 0;
}

static int greenlet_traverse(Greenlet *self, visitproc visit, void *arg)
{
    Py_VISIT(self->dict);
    Py_VISIT(self->fiber);
    /* They are kept anyway, but gc.get_referrers should name the greenlet. */
    bool has_frames = !INTERP_HAS_GIL && self->fiber && fiber_is_parked(self->fiber) &&
                      fiber_is_readable(self->fiber);
    return has_frames ? interp_keep_c_refs(&self->fiber->interp, visit, arg) : 0;
}

static int greenlet_clear(Greenlet *self)
{
    Py_CLEAR(self->dict);
    return 0;
}

static void detach(Greenlet *self, bool is_private)
{
    Fiber *fiber = self->fiber;
    INTERP_STOP_OTHERS_IF(!is_private && !home_is_here(fiber->home));
    if (!fiber->kind)
        main_greenlet_count--;
    if (fiber->face == self)
        fiber->face = NULL;
    if (fiber->handle == (PyObject *)self)
        fiber->handle = (PyObject *)fiber;
}

/* Unwinding cannot be left to tp_finalize, which runs once and which __del__ replaces. */
static void greenlet_dealloc(Greenlet *self)
{
    Fiber *fiber = self->fiber;
    PyObject_GC_UnTrack(self);
    bool is_private = Py_REFCNT(fiber) == 1 && fiber->state == FIBER_DEAD;
    bool may_unwind = !is_private && !interp_is_finalizing();
    /* A subclass's destructor will drop the type that it saw, which the greenlet may yet change. */
    bool holds_type = may_unwind && Py_TYPE(self)->tp_flags & Py_TPFLAGS_HEAPTYPE;
    if (holds_type)
        Py_INCREF(Py_TYPE(self));
    if (may_unwind && fiber_survives_drop(fiber, (PyObject *)self))
        return;
    PyTypeObject *type = Py_TYPE(self);
    detach(self, is_private);
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
    Py_CLEAR(self->dict);
    type->tp_free(self);
    if (holds_type)
        Py_DECREF(type);
    Py_DECREF(fiber);
}

/* Methods. */

static PyObject *throw_method(Greenlet *self, PyObject *const *args, Py_ssize_t nargs)
{
    if (nargs > 3)
        return PyErr_Format(PyExc_TypeError, "throw() takes at most 3 arguments (%zd given)",
                            nargs);
    return greenlet_throw(self, nargs > 0 ? args[0] : NULL, nargs > 1 ? args[1] : NULL,
                          nargs > 2 ? args[2] : NULL);
}

static PyObject *refuse_state(PyObject *self, PyObject *Py_UNUSED(unused))
{
    return PyErr_Format(PyExc_TypeError, "cannot serialize '%.100s' object",
                        Py_TYPE(self)->tp_name);
}

static PyObject *greenlet_repr(Greenlet *self)
{
    const Fiber *fiber = self->fiber;
    FIBER_ACCESS(fiber);
    const Home *home = fiber->home;
    const char *state = "suspended active started";
    if (fiber->state == FIBER_NEW)
        state = "pending";
    else if (fiber_has_ended(fiber))
        state = home->id ? "dead" : "(thread exited) dead";
    else if (fiber_is_running(fiber) && home_is_here(home))
        state = "current active started";
    return PyUnicode_FromFormat("<%s object at %p (otid=%p) %s%s>", Py_TYPE(self)->tp_name, self,
                                (void *)(fiber->state != FIBER_NEW && home->id ? home->ident : 0),
                                state, !fiber->kind && home->id ? " main" : "");
}

static int greenlet_bool(Greenlet *self)
{
    return greenlet_is_active(self);
}

/* Attributes. */

static PyObject *take_run(Fiber *fiber)
{
    FIBER_ACCESS(fiber);
    return fiber->state == FIBER_NEW ? Py_XNewRef(fiber->function) : NULL;
}

static PyObject *get_run(Greenlet *self, void *Py_UNUSED(closure))
{
    PyObject *run = take_run(self->fiber);
    return run ? run : PyErr_Format(PyExc_AttributeError, "run");
}

/* While it is being unwound, a greenlet's parent is the one that waits for that. */
PyObject *greenlet_get_parent(Greenlet *self, void *Py_UNUSED(closure))
{
    Fiber *fiber = self->fiber;
    INTERP_STOP_OTHERS_IF(!home_is_here(fiber->home) ||
                          (fiber->parent && fiber->parent->home != fiber->home));
    Fiber *parent = fiber->closer ? fiber->closer : fiber->parent;
    return parent ? greenlet_of(parent) : Py_NewRef(Py_None);
}

/* Returns why it cannot be done, or else leaves in *parent the hold that it has replaced. */
static const char *swap_parent(Fiber *fiber, Fiber **parent)
{
    INTERP_STOP_OTHERS_IF(!home_is_here(fiber->home) || !fiber_line_is_here(*parent));
    for (Fiber *ancestor = *parent; ancestor; ancestor = ancestor->parent)
        if (ancestor == fiber)
            return "cyclic parent chain";
    if (!greenlet_can_move(fiber) && greenlet_home(*parent) != fiber->home)
        return "parent cannot be on a different thread";
    Fiber *hold = fiber_hold(*parent);
    *parent = fiber->parent;
    fiber->parent = hold;
    return NULL;
}

int greenlet_set_parent(Greenlet *self, PyObject *object, void *Py_UNUSED(closure))
{
    if (!object || !self->fiber->kind) {
        PyErr_SetString(PyExc_AttributeError, object ? "cannot set the parent of a main greenlet"
                                                     : "can't delete attribute");
        return -1;
    }
    if (!PyObject_TypeCheck(object, &Greenlet_Type)) {
        PyErr_Format(PyExc_TypeError, "GreenletChecker: Expected any type of greenlet, not %.100s",
                     Py_TYPE(object)->tp_name);
        return -1;
    }
    Fiber *parent = ((Greenlet *)object)->fiber;
    const char *problem = swap_parent(self->fiber, &parent);
    if (problem) {
        PyErr_SetString(PyExc_ValueError, problem);
        return -1;
    }
    fiber_release(parent);
    return 0;
}

static PyObject *get_dead(Greenlet *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(fiber_public_state(self->fiber) == PUBLIC_DEAD);
}

static PyObject *get_frame(Greenlet *self, void *Py_UNUSED(closure))
{
    return fiber_get_frame(self->fiber, NULL);
}

static PyObject *exchange_context(Greenlet *self, PyObject *replacement)
{
    PyObject *old = fiber_exchange_context(self->fiber, replacement);
    return old ? old
               : PyErr_Format(
                     PyExc_ValueError,
                     "cannot %s context of a greenlet that is running in a different thread",
                     replacement ? "set" : "get");
}

static PyObject *get_context(Greenlet *self, void *Py_UNUSED(closure))
{
    return exchange_context(self, NULL);
}

static int set_context(Greenlet *self, PyObject *context, void *Py_UNUSED(closure))
{
    PyObject *old = NULL;
    if (!context)
        PyErr_SetString(PyExc_AttributeError, "can't delete context attribute");
    else if (context != Py_None && !PyContext_CheckExact(context))
        PyErr_SetString(PyExc_TypeError, "greenlet context must be a contextvars.Context or None");
    else
        old = exchange_context(self, context);
    Py_XDECREF(old);
    return old ? 0 : -1;
}

static PyMethodDef methods[] = {
    {"switch", METHOD(greenlet_switch_method), KEYWORDS,
     PyDoc_STR("switch($self, /, *args, **kwargs)\n--\n\n"
               "Run this greenlet, or its nearest living ancestor if it is dead. The first switch\n"
               "calls run(*args, **kwargs). Later ones hand the arguments to the switch() that it\n"
               "is parked in.")},
    {"throw", METHOD(throw_method), METH_FASTCALL,
     PyDoc_STR("throw($self, typ=greenlet.GreenletExit, val=None, tb=None, /)\n--\n\n"
               "Switch to this greenlet, and raise the exception where it is parked.")},
    {"__getstate__", refuse_state, METH_NOARGS, NULL},
    {0},
};

static PyGetSetDef getset[] = {
    {"__dict__", PyObject_GenericGetDict, PyObject_GenericSetDict, NULL, NULL},
    {"run", (getter)get_run, (setter)set_run, PyDoc_STR("What it will call, until it starts."),
     NULL},
    {"parent", (getter)greenlet_get_parent, (setter)greenlet_set_parent,
     PyDoc_STR("The greenlet that gets the result or exception. None for a main greenlet."), NULL},
    {"dead", (getter)get_dead, NULL, PyDoc_STR("Whether it has ended, or its thread has."), NULL},
    {"gr_frame", (getter)get_frame, NULL, PyDoc_STR("Its innermost frame while parked, or None."),
     NULL},
    {"gr_context", (getter)get_context, (setter)set_context,
     PyDoc_STR("Its contextvars.Context, or None if it has not needed one."), NULL},
    {0},
};

static PyNumberMethods as_number = {.nb_bool = (inquiry)greenlet_bool};

PyTypeObject Greenlet_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "greenlet.greenlet",
    .tp_doc = PyDoc_STR("greenlet(run=None, parent=None)\n--\n\n"
                        "A call of run on a stack of its own. True from its start to its end."),
    .tp_basicsize = sizeof(Greenlet),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .tp_weaklistoffset = offsetof(Greenlet, weakrefs),
    .tp_dictoffset = offsetof(Greenlet, dict),
    .tp_new = greenlet_tp_new,
    .tp_init = (initproc)greenlet_init,
    .tp_vectorcall = greenlet_vectorcall,
    .tp_is_gc = (inquiry)greenlet_is_gc,
    .tp_traverse = (traverseproc)greenlet_traverse,
    .tp_clear = (inquiry)greenlet_clear,
    .tp_dealloc = (destructor)greenlet_dealloc,
    .tp_free = PyObject_GC_Del,
    .tp_repr = (reprfunc)greenlet_repr,
    .tp_as_number = &as_number,
    .tp_methods = methods,
    .tp_getset = getset,
};
