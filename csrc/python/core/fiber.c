/* The qt.Fiber type. */
#include "python/core/fiber.h"

#include "python/core/calls.h"
#include "python/core/collector.h"
#include "python/core/seal.h"
#include "python/core/stack.h"
#include "python/core/switch.h"

PyObject *FiberExit, *SwitchError;

/* With no GIL, OS threads that each count references to one function all write to its cache line.
 * So a home's fibers refer to it through a tuple of that home's. Returns null, and raises nothing,
 * if that is not worth it or there is no memory. */
static PyObject *box_function(Home *home, PyObject *function)
{
    if (!interp_dies_only_in_a_pass(function))
        return NULL;
    if (!home->box || PyTuple_GET_ITEM(home->box, 0) != function)
        Py_XSETREF(home->box, PyTuple_Pack(1, function));
    if (!home->box)
        PyErr_Clear();
    return home->box;
}

/* A fiber that its child's result starts has no arguments but that. */
static PyObject *call_function(Fiber *self, PyObject *value)
{
    PyObject *function = self->function;
    if (!INTERP_HAS_GIL && PyTuple_CheckExact(function))
        function = PyTuple_GET_ITEM(function, 0);
    if (!self->args)
        return PyObject_CallOneArg(function, value);
    if (self->kwargs)
        return PyObject_Call(function, self->args, self->kwargs);
    return PyObject_Vectorcall(function, PySequence_Fast_ITEMS(self->args),
                               (size_t)PyTuple_GET_SIZE(self->args), NULL);
}

const fiber_kind_t fiber_plain_kind = {.run = call_function, .collectable = true};

/* Creation. */

static Fiber *allocate(Home *home, const fiber_kind_t *kind)
{
    Fiber *self = PyObject_GC_New(Fiber, &Fiber_Type);
    if (self) {
        fiber_init(self, home, kind);
        PyObject_GC_Track(self);
    }
    return self;
}

Fiber *fiber_new(const fiber_kind_t *kind, PyObject *function, Fiber *parent)
{
    fiber_hold(parent); /* first, since the allocation may run finalizers */
    Fiber *self = allocate(parent->home, kind);
    if (!self) {
        fiber_release(parent);
        return NULL;
    }
    self->function = Py_XNewRef(function);
    self->parent = parent;
    return self;
}

Fiber *fiber_new_main(Home *home)
{
    PyObject *name = PyUnicode_FromString("main");
    Fiber *self = name ? allocate(home, NULL) : NULL;
    if (!self) {
        Py_XDECREF(name);
        return NULL;
    }
    self->name = name;
    fiber_enlist(self);
    return self;
}

int fiber_inherit_context(Fiber *fiber)
{
    PyObject *context = interp_context(fiber->home->ts);
    if (!context)
        return 0;
    /* The copy may run the collector, and a finalizer may find the fiber and start it. */
    PyObject *copy = PyContext_Copy(context);
    if (copy && fiber->state == FIBER_NEW && !fiber->interp.context)
        fiber->interp.context = Py_NewRef(copy);
    Py_XDECREF(copy);
    return copy ? 0 : -1;
}

/* Steals `value`. */
static void replace_field(Fiber *self, PyObject **field, PyObject *value)
{
    PyObject *old;
    {
        FIBER_ACCESS(self);
        old = *field;
        *field = value;
    }
    Py_XDECREF(old);
}

static int set_name(Fiber *self, PyObject *name, void *Py_UNUSED(closure))
{
    if (!name || (name != Py_None && !PyUnicode_Check(name))) {
        PyErr_SetString(PyExc_TypeError, "a fiber's name must be a str or None");
        return -1;
    }
    /* An exact str, so that printing a fiber runs no user code. */
    PyObject *exact = name == Py_None ? NULL : PyUnicode_FromObject(name);
    if (!exact && name != Py_None)
        return -1;
    replace_field(self, &self->name, exact);
    return 0;
}

static PyObject *fiber_vectorcall(PyObject *Py_UNUSED(type), PyObject *const *args, size_t nargsf,
                                  PyObject *kwnames)
{
    enum { FN, STACK_SIZE, NAME, PARENT, COUNT };
    static const char *const names[] = {"fn", "stack_size", "name", "parent", NULL};
    PyObject *given[COUNT] = {0};
    Py_ssize_t nargs = PyVectorcall_NARGS(nargsf);
    size_t stack_size = 0;
    if (likely(nargs == 1 && !kwnames))
        given[FN] = args[0];
    else if (parse_arguments("Fiber", names, 1, args, nargs, kwnames, given) < 0 ||
             stack_size_from(given[STACK_SIZE], QT_STACK_MIN, &stack_size) < 0)
        return NULL;
    if (!PyCallable_Check(given[FN]))
        return PyErr_Format(PyExc_TypeError, "a fiber's function must be callable, not %.100s",
                            Py_TYPE(given[FN])->tp_name);
    Home *home = home_get();
    PyObject *box = home ? box_function(home, given[FN]) : NULL;
    Fiber *self = home ? fiber_new(&fiber_plain_kind, box ? box : given[FN], home->current) : NULL;
    if (!self)
        return NULL;
    self->stack_size = stack_size;
    fiber_enlist(self);
    if ((given[NAME] && set_name(self, given[NAME], NULL) < 0) ||
        (given[PARENT] && given[PARENT] != Py_None &&
         fiber_set_parent(self, given[PARENT], NULL) < 0) ||
        fiber_inherit_context(self) < 0)
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *fiber_tp_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    return PyVectorcall_Call((PyObject *)type, args, kwargs);
}

/* Collection. */

int fiber_traverse_fields(Fiber *self, visitproc visit, void *arg)
{
    Py_VISIT(self->function);
    Py_VISIT(self->args);
    Py_VISIT(self->kwargs);
    Py_VISIT(self->first_value);
    Py_VISIT(self->operand);
    Py_VISIT(self->data);
    Py_VISIT(self->attached);
    Py_VISIT(self->interp.context);
    Py_VISIT(self->parent ? self->parent->handle : NULL);
    Py_VISIT(self->closer ? self->closer->handle : NULL);
    return 0;
}

/* At shutdown no callback would take the contents out of gc.garbage. */
static int fiber_traverse(Fiber *self, visitproc visit, void *arg)
{
    if (self->state == FIBER_NEW || self->state == FIBER_DEAD)
        return fiber_traverse_fields(self, visit, arg);
    if (self->contents && !interp_is_finalizing())
        Py_VISIT(self->contents);
    return 0;
}

static void fiber_finalize(Fiber *self)
{
    if (self->state >= FIBER_NEW && self->state != FIBER_ORPHANED)
        return;
    FIBER_ACCESS(self);
    fiber_doom(self);
}

static int fiber_clear(Fiber *self)
{
    PyObject *context;
    {
        INTERP_STOP_OTHERS_IF(self->state != FIBER_DEAD && !home_is_here(self->home));
        if (self->state == FIBER_NEW)
            fiber_retire(self, FIBER_DEAD);
        if (self->state != FIBER_DEAD)
            return 0;
        context = self->interp.context;
        self->interp.context = NULL;
    }
    fiber_let_go(self);
    Py_CLEAR(self->data);
    Py_XDECREF(context);
    return 0;
}

static inline void destroy(Fiber *self)
{
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
    if (unlikely(self->state == FIBER_LOST) && self->storage) {
        INTERP_SHARED_SECTION();
        self->storage->tenant = NULL;
        self->storage->lost = true;
    }
    fiber_let_go(self); /* which leaves a lost fiber's frames what they may borrow */
    if (likely(self->state == FIBER_DEAD)) {
        Py_XDECREF(self->data);
        Py_XDECREF(self->interp.context);
    }
    Py_XDECREF(self->contents);
    Py_XDECREF(self->name);
    home_release(self->home);
    Fiber *parent = self->parent;
    PyObject_GC_Del(self);
    fiber_release(parent);
}

static void fiber_dealloc(Fiber *self)
{
    PyObject_GC_UnTrack(self);
    if (self->state != FIBER_DEAD && fiber_survives_drop(self, (PyObject *)self))
        return;
    if (likely(!self->parent || Py_REFCNT(self->parent->handle) > 1)) {
        destroy(self);
        return;
    }
    /* A chain of parents can be any length. */
    Py_TRASHCAN_BEGIN(self, fiber_dealloc);
    destroy(self);
    Py_TRASHCAN_END;
}

/* Methods. */

/* Gets a new qt.Fiber ready, and stores the arguments for its function. */
static int ready_with_arguments(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                                PyObject *kwnames)
{
    PyObject *positional, *keywords;
    if (pack_arguments(args, nargs, kwnames, &positional, &keywords) < 0)
        return -1;
    int status = fiber_ready(self);
    if (status == 0 && self->state != FIBER_NEW) {
        PyErr_Format(SwitchError, "cannot start %R: a finalizer has just started it", self);
        status = -1;
    }
    if (status < 0) {
        Py_DECREF(positional);
        Py_XDECREF(keywords);
        return -1;
    }
    self->args = positional;
    self->kwargs = keywords;
    return 0;
}

static int ready_for_method(Fiber *self, PyObject *const *args, Py_ssize_t nargs, PyObject *kwnames)
{
    if (self->kind == &fiber_plain_kind && home_is_here(self->home) && self->state == FIBER_NEW)
        return ready_with_arguments(self, args, nargs, kwnames);
    if (fiber_ready(self) < 0)
        return -1;
    if (nargs <= 1 && !(kwnames && PyTuple_GET_SIZE(kwnames)))
        return 0;
    PyErr_Format(PyExc_TypeError,
                 "%R has started, so switch() takes one value at most, by position", self);
    return -1;
}

static __attribute__((noinline)) PyObject *switch_with_care(Fiber *self, PyObject *const *args,
                                                            Py_ssize_t nargs, PyObject *kwnames)
{
    if (ready_for_method(self, args, nargs, kwnames) < 0)
        return NULL;
    return fiber_resume_from(interp_call(METHOD(fiber_switch_method), args, nargs, kwnames),
                             fiber_hold(self), Py_NewRef(nargs ? args[0] : Py_None));
}

PyObject *fiber_switch_method(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames)
{
    if (unlikely((size_t)nargs > 1 || kwnames || !fiber_is_plain_switch(self)))
        return switch_with_care(self, args, nargs, kwnames);
    return fiber_resume_plainly(interp_call(METHOD(fiber_switch_method), args, nargs, NULL),
                                fiber_hold(self), Py_NewRef(nargs ? args[0] : Py_None));
}

static PyObject *fiber_throw(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                             PyObject *kwnames)
{
    static const char *const names[] = {"exception", NULL};
    PyObject *given;
    if (parse_arguments("throw", names, 1, args, nargs, kwnames, &given) < 0)
        return NULL;
    PyObject *exception =
        PyExceptionClass_Check(given) ? PyObject_CallNoArgs(given) : Py_NewRef(given);
    if (!exception)
        return NULL;
    if (!PyExceptionInstance_Check(exception)) {
        PyErr_Format(PyExc_TypeError, "throw() takes an exception or its class, not %.100s",
                     Py_TYPE(exception)->tp_name);
    } else if (fiber_ready(self) == 0) {
        interp_put_error(exception);
        return fiber_resume_from(interp_call(METHOD(fiber_throw), args, nargs, kwnames),
                                 fiber_hold(self), NULL);
    }
    Py_DECREF(exception);
    return NULL;
}

static PyObject *fiber_close_method(Fiber *self, PyObject *Py_UNUSED(unused))
{
    return fiber_close(self) < 0 ? NULL : Py_NewRef(Py_None);
}

/* Attributes. */

static PyObject *or_none(void *object)
{
    return Py_NewRef(object ? object : Py_None);
}

static PyObject *get_name(Fiber *self, void *Py_UNUSED(closure))
{
    FIBER_ACCESS(self);
    return or_none(self->name);
}

static PyObject *fiber_repr(Fiber *self)
{
    PyObject *name = get_name(self, NULL);
    Py_SETREF(name, name == Py_None ? PyUnicode_FromFormat("<Fiber at %p>", self)
                                    : PyUnicode_FromFormat("<Fiber %R>", name));
    return name;
}

Fiber *fiber_take(Fiber *fiber)
{
    FIBER_ACCESS(fiber);
    return fiber_hold(fiber);
}

Fiber *fiber_take_parent(Fiber *fiber)
{
    FIBER_ACCESS(fiber);
    Py_XINCREF(fiber->parent ? fiber->parent->handle : NULL);
    return fiber->parent;
}

PyObject *fiber_get_parent(Fiber *self, void *Py_UNUSED(closure))
{
    FIBER_ACCESS(self);
    return or_none(self->parent);
}

/* Returns why it cannot be done, or else leaves in *parent the hold that it has replaced. */
static const char *swap_parent(Fiber *self, Fiber **parent)
{
    INTERP_STOP_OTHERS_IF(!home_is_here(self->home) || !fiber_line_is_here(*parent));
    if (!self->kind)
        return "a main fiber has no parent";
    if ((*parent)->home != self->home)
        return "they belong to different threads";
    for (Fiber *ancestor = *parent; ancestor; ancestor = ancestor->parent)
        if (ancestor == self)
            return "that would make a cycle";
    Fiber *hold = fiber_hold(*parent);
    *parent = self->parent;
    self->parent = hold;
    return NULL;
}

int fiber_set_parent(Fiber *self, PyObject *object, void *Py_UNUSED(closure))
{
    if (!object || !Py_IS_TYPE(object, &Fiber_Type)) {
        PyErr_SetString(PyExc_TypeError, "a fiber's parent must be a Fiber");
        return -1;
    }
    Fiber *parent = (Fiber *)object;
    const char *problem = swap_parent(self, &parent);
    if (problem) {
        PyErr_Format(PyExc_ValueError, "cannot make %R the parent of %R: %s", parent, self,
                     problem);
        return -1;
    }
    fiber_release(parent);
    return 0;
}

public_state_t fiber_public_state(const Fiber *fiber)
{
    FIBER_ACCESS(fiber);
    return fiber->state == FIBER_NEW ? PUBLIC_NEW
           : fiber_has_ended(fiber)  ? PUBLIC_DEAD
           : fiber->sp               ? PUBLIC_PARKED
                                     : PUBLIC_RUNNING;
}

static PyObject *get_dead(Fiber *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(fiber_public_state(self) == PUBLIC_DEAD);
}

static PyObject *get_state(Fiber *self, void *Py_UNUSED(closure))
{
    static const char *const names[] = {"new", "running", "parked", "dead"};
    return PyUnicode_InternFromString(names[fiber_public_state(self)]);
}

PyObject *fiber_get_frame(Fiber *self, void *Py_UNUSED(closure))
{
    FIBER_ACCESS(self);
    bool is_foreign = self->home->id && !home_is_here(self->home);
    return fiber_is_readable(self) ? interp_frame_object(NULL, &self->interp, is_foreign)
                                   : Py_NewRef(Py_None);
}

PyObject *fiber_exchange_context(Fiber *self, PyObject *replacement)
{
    FIBER_ACCESS(self);
    bool running = fiber_is_running(self);
    if (running && !home_is_here(self->home))
        return NULL;
    PyObject *old = running ? interp_context(self->home->ts) : self->interp.context;
    if (!replacement)
        return or_none(old);
    replacement = replacement == Py_None ? NULL : Py_NewRef(replacement);
    if (running)
        interp_swap_context(self->home->ts, replacement);
    else
        self->interp.context = replacement;
    return old ? old : Py_NewRef(Py_None);
}

static PyObject *exchange_context(Fiber *self, PyObject *replacement)
{
    PyObject *old = fiber_exchange_context(self, replacement);
    return old ? old
               : PyErr_Format(PyExc_ValueError,
                              "the context of %R is in use: it is running on another thread", self);
}

static int set_context(Fiber *self, PyObject *context, void *Py_UNUSED(closure))
{
    if (!context || (context != Py_None && !PyContext_CheckExact(context))) {
        PyErr_SetString(PyExc_TypeError, "a fiber's context must be a contextvars.Context or None");
        return -1;
    }
    PyObject *old = exchange_context(self, context);
    Py_XDECREF(old);
    return old ? 0 : -1;
}

static PyObject *context_or(Fiber *self, PyObject *blank)
{
    FIBER_ACCESS(self);
    PyObject *context = fiber_exchange_context(self, NULL);
    if (context == Py_None) {
        Py_DECREF(fiber_exchange_context(self, blank));
        Py_SETREF(context, Py_NewRef(blank));
    }
    return context;
}

/* CPython makes a context only when a variable is set, but users should always see one. */
static PyObject *get_context(Fiber *self, void *Py_UNUSED(closure))
{
    PyObject *context;
    while ((context = exchange_context(self, NULL)) == Py_None) {
        Py_SETREF(context, PyContext_New());
        if (!context)
            return NULL;
        Py_SETREF(context, context_or(self, context));
        if (context)
            break;
    }
    return context;
}

/* Raising MemoryError runs no Python code. */
static PyObject *find_stack(Fiber *self)
{
    FIBER_ACCESS(self);
    if (self->state == FIBER_NEW && !self->sp && fiber_prepare(self) < 0)
        return NULL;
    return !self->kind || fiber_has_ended(self) ? Py_NewRef(Py_None)
                                                : Py_XNewRef(stack_of_fiber(self));
}

static PyObject *get_stack(Fiber *self, void *Py_UNUSED(closure))
{
    PyObject *stack = find_stack(self);
    if (stack && stack_warn() < 0)
        Py_CLEAR(stack);
    return stack;
}

static PyObject *get_sp(Fiber *self, void *Py_UNUSED(closure))
{
    FIBER_ACCESS(self);
    return fiber_is_parked(self) ? PyLong_FromVoidPtr(self->sp) : Py_NewRef(Py_None);
}

static PyMethodDef fiber_methods[] = {
    {"switch", METHOD(fiber_switch_method), KEYWORDS,
     PyDoc_STR("switch($self, /, *args, **kwargs)\n--\n\n"
               "Park the running fiber and run this one. The first switch calls its function with\n"
               "the arguments; later ones pass one value, None by default. Returns the value that\n"
               "resumes the caller.")},
    {"throw", METHOD(fiber_throw), KEYWORDS,
     PyDoc_STR("throw($self, /, exception)\n--\n\n"
               "Switch to this fiber, and raise the exception where it is parked.")},
    {"close", METHOD(fiber_close_method), METH_NOARGS,
     PyDoc_STR("close($self, /)\n--\n\n"
               "Raise FiberExit inside this fiber, and return once it has ended.")},
    {0},
};

static PyGetSetDef fiber_getset[] = {
    {"name", (getter)get_name, (setter)set_name, PyDoc_STR("A name for reports, or None."), NULL},
    {"parent", (getter)fiber_get_parent, (setter)fiber_set_parent,
     PyDoc_STR("The fiber that gets the result or exception. None for a main fiber."), NULL},
    {"dead", (getter)get_dead, NULL, PyDoc_STR("Whether it has ended."), NULL},
    {"state", (getter)get_state, NULL, PyDoc_STR("'new', 'running', 'parked' or 'dead'."), NULL},
    {"context", (getter)get_context, (setter)set_context, PyDoc_STR("Its contextvars.Context."),
     NULL},
    {"frame", (getter)fiber_get_frame, NULL,
     PyDoc_STR("Its innermost frame while parked, or None."), NULL},
    {"stack", (getter)get_stack, NULL, PyDoc_STR("Its Stack. None for a main or dead fiber."),
     NULL},
    {"sp", (getter)get_sp, NULL, PyDoc_STR("Its stack pointer while parked, or None."), NULL},
    {0},
};

PyTypeObject Fiber_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.Fiber",
    .tp_doc = PyDoc_STR("Fiber(fn, stack_size=None, name=None, parent=None)\n--\n\n"
                        "A call of fn on a stack of its own, which can be left and resumed at any\n"
                        "depth of Python and C calls."),
    .tp_basicsize = sizeof(Fiber),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_weaklistoffset = offsetof(Fiber, weakrefs),
    .tp_new = fiber_tp_new,
    .tp_vectorcall = fiber_vectorcall,
    .tp_traverse = (traverseproc)fiber_traverse,
    .tp_clear = (inquiry)fiber_clear,
    .tp_finalize = (destructor)fiber_finalize,
    .tp_dealloc = (destructor)fiber_dealloc,
    .tp_repr = (reprfunc)fiber_repr,
    .tp_methods = fiber_methods,
    .tp_getset = fiber_getset,
};
