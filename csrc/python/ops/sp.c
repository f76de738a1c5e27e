/* qt.SP, and the operations that make one: QT_SP, QT_ARGS and QT_VARGS. */
#include "python/ops/ops.h"

#include "python/core/calls.h"
#include "python/ops/native.h"
#include "python/core/seal.h"

/* The type. */

/* Each switch makes one and drops one, so a few are kept for reuse, if the GIL can guard them. */
static SP *spares[8];
static size_t spare_count;

static inline SP *sp_new(qt_t *address)
{
    SP *self = spare_count ? (SP *)PyObject_Init((PyObject *)spares[--spare_count], &SP_Type)
                           : PyObject_GC_New(SP, &SP_Type);
    if (!self)
        return NULL;
    self->home = 0;
    self->address = address;
    self->fiber = NULL;
    self->stack = NULL;
    self->serial = 0;
    self->given_to_c = false;
    PyObject_GC_Track(self);
    return self;
}

PyObject *sp_for_fiber(Fiber *fiber)
{
    SP *self = sp_new(fiber->sp);
    if (self) {
        self->home = fiber->home->id;
        self->fiber = (Fiber *)Py_NewRef(fiber);
        fiber->ticket = self;
    }
    return (PyObject *)self;
}

static bool is_foreign(const SP *self)
{
    return self->home && self->home != PyThreadState_Get()->id;
}

#define SP_ACCESS(self) INTERP_STOP_OTHERS_IF(is_foreign(self))

static bool holds_c_thread(SP *self)
{
    return self->serial && self->stack && native_serial(self->stack) == self->serial &&
           qt_is_parked(self->address);
}

static int sp_traverse(SP *self, visitproc visit, void *arg)
{
    Py_VISIT(self->fiber);
    return 0;
}

static void give_up_ticket(SP *self)
{
    SP_ACCESS(self);
    if (sp_holds_fiber(self))
        self->fiber->ticket = NULL;
}

static void give_up_c_thread(SP *self)
{
    INTERP_SHARED_SECTION();
    if (holds_c_thread(self) && !self->given_to_c)
        native_evict(self->stack, EVICT_UNLESS_RUNNING);
}

static int sp_clear(SP *self)
{
    if (self->fiber)
        give_up_ticket(self);
    if (self->serial)
        give_up_c_thread(self);
    Py_CLEAR(self->fiber);
    Py_CLEAR(self->stack);
    return 0;
}

static void sp_dealloc(SP *self)
{
    PyObject_GC_UnTrack(self);
    if (self->fiber || self->stack)
        sp_clear(self);
    if (INTERP_HAS_GIL && spare_count < Py_ARRAY_LENGTH(spares))
        spares[spare_count++] = self;
    else
        PyObject_GC_Del(self);
}

/* C code may keep the address after this object has gone, so the thread then lives on without it.
 */
static int give_to_c(SP *self)
{
    INTERP_SHARED_SECTION();
    SP_ACCESS(self);
    self->given_to_c = true;
    return sp_holds_fiber(self) ? native_expose(self->fiber) : 0;
}

static PyObject *sp_int(SP *self)
{
    if (native_threads_exist() && give_to_c(self) < 0)
        return NULL;
    return PyLong_FromVoidPtr(self->address);
}

/* A reference to its fiber, or null, and whether it is still the way to that. */
static Fiber *take_fiber(SP *self, bool *is_held)
{
    SP_ACCESS(self);
    *is_held = sp_holds_fiber(self);
    return (Fiber *)Py_XNewRef(self->fiber);
}

static PyObject *sp_repr(SP *self)
{
    INTERP_SHARED_SECTION();
    bool is_held;
    Fiber *fiber = take_fiber(self, &is_held);
    const char *what = holds_c_thread(self)           ? " of a C thread"
                       : self->stack && !self->serial ? " of an empty stack"
                                                      : ", used";
    PyObject *text = is_held ? PyUnicode_FromFormat("<SP %p of %R>", self->address, fiber)
                             : PyUnicode_FromFormat("<SP %p%s>", self->address, what);
    Py_XDECREF(fiber);
    return text;
}

static PyNumberMethods sp_number = {.nb_int = (unaryfunc)sp_int};

PyTypeObject SP_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.SP",
    .tp_doc = PyDoc_STR("A stack pointer that can be used once. It keeps its stack alive, and\n"
                        "int() gives its address."),
    .tp_basicsize = sizeof(SP),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_traverse = (traverseproc)sp_traverse,
    .tp_clear = (inquiry)sp_clear,
    .tp_dealloc = (destructor)sp_dealloc,
    .tp_repr = (reprfunc)sp_repr,
    .tp_as_number = &sp_number,
};

/* Conversions. */

static int take_address(PyObject *number, uintptr_t *address)
{
    *address = number && number != Py_None ? PyLong_AsUnsignedLongMask(number) : 0;
    Py_XDECREF(number);
    return number ? 0 : -1;
}

int function_from(PyObject *object, const char *role, void (**address)(void))
{
    uintptr_t number = 0;
    if (!PyFunction_Check(object) && !PyMethod_Check(object) &&
        take_address(call_glue("function_address", "(Os)", object, role), &number) < 0)
        return -1;
    *address = (void (*)(void))number;
    return 0;
}

int pointer_from(PyObject *object, void **pointer)
{
    uintptr_t number = 0;
    if (Py_IS_TYPE(object, &SP_Type)) {
        *pointer = ((SP *)object)->address;
        return give_to_c((SP *)object);
    }
    if (object != Py_None && take_address(call_glue("word", "(O)", object), &number) < 0)
        return -1;
    *pointer = (void *)number;
    return 0;
}

/* Using one. */

/* For one that is of no use here. `to_switch` tells what for. */
static int refuse(SP *self, bool to_switch)
{
    bool is_held;
    Fiber *fiber = take_fiber(self, &is_held);
    bool has_ended = fiber && fiber_public_state(fiber) == PUBLIC_DEAD;
    if (has_ended ? fiber->state == FIBER_BROKEN : is_held && to_switch)
        fiber_ready(fiber); /* which says that it is damaged, or another thread's */
    else if (is_held || holds_c_thread(self))
        PyErr_SetString(SwitchError,
                        "this sp is already in use by a thread; get an empty one from QT_SP");
    else if (has_ended || (self->stack && !self->stack->base))
        PyErr_SetString(SwitchError,
                        "this sp is of no use: its thread is dead or its stack is closed");
    else
        PyErr_SetString(
            SwitchError,
            "this sp has already been used; each helper gets a new one for the thread that left");
    Py_XDECREF(fiber);
    return -1;
}

int sp_resolve(Home *home, PyObject *object, target_t *target)
{
    SP *self = (SP *)object;
    if (!Py_IS_TYPE(object, &SP_Type)) {
        uintptr_t address;
        if (take_address(call_glue("stack_pointer", "(O)", object), &address) < 0 ||
            native_find(home, (qt_t *)address, target) < 0)
            return -1;
    } else if (self->home ? self->home == home->id && sp_holds_fiber(self) : holds_c_thread(self)) {
        *target =
            (target_t){self->fiber ? fiber_hold(self->fiber) : NULL, self->stack, self->address};
    } else if (!self->home && self->stack && !self->serial) {
        PyErr_SetString(SwitchError,
                        "this sp has no thread yet: pass it to QT_ARGS or QT_VARGS first");
        return -1;
    } else {
        return refuse(self, true);
    }
    if (target->stack)
        return native_ready(home, target->stack) < 0 ? -1 : (Py_INCREF(target->stack), 0);
    if (fiber_ready(target->fiber) == 0)
        return 0;
    fiber_release(target->fiber);
    return -1;
}

void sp_use(PyObject *object)
{
    if (Py_IS_TYPE(object, &SP_Type)) {
        Py_CLEAR(((SP *)object)->fiber);
        Py_CLEAR(((SP *)object)->stack);
    }
}

/* Making threads. */

static PyObject *op_sp(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                       PyObject *kwnames)
{
    static const char *const names[] = {"storage", "size", NULL};
    PyObject *given[2];
    if (parse_arguments("QT_SP", names, 1, args, nargs, kwnames, given) < 0)
        return NULL;
    Stack *stack = stack_for_thread(given[0], given[1]);
    SP *self = stack ? sp_new(QT_SP(stack->base, stack->size)) : NULL;
    if (self)
        self->stack = (Stack *)Py_NewRef(stack);
    Py_XDECREF(stack);
    return (PyObject *)self;
}

/* Claims the stack of an empty SP for a thread that needs `room` bytes. Borrowed. */
static Stack *claim(PyObject *object, size_t room, const char *thread)
{
    SP *self = (SP *)object;
    if (!Py_IS_TYPE(object, &SP_Type)) {
        PyErr_Format(PyExc_TypeError, "sp must be the result of QT_SP, not %.100s",
                     Py_TYPE(object)->tp_name);
        return NULL;
    }
    Stack *stack = self->home || self->serial ? NULL : (Stack *)Py_XNewRef(self->stack);
    int status = stack ? stack_check_free(stack) : 0; /* which may run code */
    Py_XDECREF(stack);
    if (status < 0 || ((!stack || !self->stack) && refuse(self, false) < 0))
        return NULL;
    if (stack->size < room) {
        PyErr_Format(PyExc_ValueError, "a stack of %zu bytes is too small for %s, which needs %zu",
                     stack->size, thread, room);
        return NULL;
    }
    return stack_claim(stack) < 0 ? NULL : stack;
}

/* Steals `args`. */
static PyObject *python_thread(PyObject *empty, PyObject *only, PyObject *args)
{
    Home *home = args ? home_get() : NULL;
    Fiber *fiber = home ? fiber_new(&ops_thread_kind, only, ops_supervisor(home->current)) : NULL;
    if (!fiber) {
        Py_XDECREF(args);
        return NULL;
    }
    fiber->args = args;

    INTERP_SHARED_SECTION();
    SP *self = fiber_inherit_context(fiber) < 0 ? NULL : (SP *)sp_for_fiber(fiber);
    Stack *stack = self ? claim(empty, INTERP_MIN_STACK, "a Python thread") : NULL;
    if (stack) {
        stack->tenant = fiber;
        fiber->storage = (Stack *)Py_NewRef(stack);
        fiber->stack = stack->memory;
    }
    if (stack && fiber_prepare(fiber) == 0) {
        self->address = fiber->sp;
        sp_use(empty);
    } else {
        Py_CLEAR(self);
    }
    Py_DECREF(fiber);
    return (PyObject *)self;
}

static PyObject *c_thread(PyObject *empty, native_start_t *start, PyObject *words, PyObject *keep)
{
    Py_ssize_t count = PyTuple_GET_SIZE(words);
    qt_word_t *array = PyMem_New(qt_word_t, count);
    int status = array ? 0 : (PyErr_NoMemory(), -1);
    for (Py_ssize_t i = 0; status == 0 && i < count; i++) {
        void *word = NULL;
        status = pointer_from(PyTuple_GET_ITEM(words, i), &word);
        array[i] = (qt_word_t)word;
    }
    start->words = array;
    start->count = (size_t)count;

    INTERP_SHARED_SECTION();
    if (status == 0)
        native_make_way();
    Home *home = status == 0 ? home_get() : NULL;
    SP *self = home && ops_enter(home) == 0 ? sp_new(NULL) : NULL;
    size_t room = QT_STACK_MIN + (count > 8 ? (size_t)count * sizeof *array : 0);
    Stack *stack = self ? claim(empty, room, "this C thread") : NULL;
    if (stack && (self->address = native_prepare(home, stack, start, keep))) {
        self->stack = (Stack *)Py_NewRef(stack);
        self->serial = native_serial(stack);
        sp_use(empty);
    } else {
        Py_CLEAR(self);
    }
    PyMem_Free(array);
    return (PyObject *)self;
}

/* A C thread has no interpreter state, so it can call no Python function. None is a null pointer.
 */
static int c_function_from(PyObject *object, const char *role, void (**address)(void))
{
    *address = NULL;
    if (object == Py_None)
        return 0;
    if (function_from(object, role, address) == 0 && !*address)
        PyErr_Format(PyExc_TypeError, "in a C thread, %s must be a C function pointer too", role);
    return *address ? 0 : -1;
}

static PyObject *op_args(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                         PyObject *kwnames)
{
    enum { EMPTY, U, T, USERF, ONLY, COUNT };
    static const char *const names[] = {"sp", "u", "t", "userf", "only", NULL};
    PyObject *given[COUNT];
    native_start_t start = {0};
    void (*userf)(void);
    if (parse_arguments("QT_ARGS", names, COUNT, args, nargs, kwnames, given) < 0 ||
        function_from(given[ONLY], "only", &start.function) < 0)
        return NULL;
    if (!start.function)
        return python_thread(given[EMPTY], given[ONLY],
                             PyTuple_Pack(3, given[U], given[T], given[USERF]));

    if (c_function_from(given[USERF], "userf", &userf) < 0)
        return NULL;
    PyObject *words = Py_BuildValue("OOk", given[U], given[T], (unsigned long)userf);
    PyObject *keep = words ? PyTuple_Pack(3, words, given[USERF], given[ONLY]) : NULL;
    PyObject *sp = keep ? c_thread(given[EMPTY], &start, words, keep) : NULL;
    Py_XDECREF(keep);
    Py_XDECREF(words);
    return sp;
}

static PyObject *op_vargs(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                          PyObject *kwnames)
{
    enum { EMPTY, ARGS, T, STARTUP, USERF, CLEANUP, COUNT };
    static const char *const names[] = {"sp", "args", "t", "startup", "userf", "cleanup", NULL};
    PyObject *given[COUNT];
    native_start_t start = {0};
    if (parse_arguments("QT_VARGS", names, COUNT, args, nargs, kwnames, given) < 0 ||
        function_from(given[CLEANUP], "cleanup", &start.cleanup) < 0)
        return NULL;
    /* A Python thread calls a C function as any Python code does. */
    int (*convert)(PyObject *, const char *, void (**)(void)) =
        start.cleanup ? c_function_from : function_from;
    if ((given[STARTUP] != Py_None && convert(given[STARTUP], "startup", &start.startup) < 0) ||
        (given[USERF] == Py_None ? function_from : convert)(given[USERF], "userf",
                                                            &start.function) < 0 ||
        (start.cleanup && pointer_from(given[T], &start.t) < 0))
        return NULL;

    PyObject *words = PySequence_Tuple(given[ARGS]);
    PyObject *all =
        words ? PyTuple_Pack(5, words, given[T], given[STARTUP], given[USERF], given[CLEANUP])
              : NULL;
    Py_XDECREF(words);
    if (!all || !start.cleanup)
        return python_thread(given[EMPTY], NULL, all);
    PyObject *sp = c_thread(given[EMPTY], &start, words, all);
    Py_DECREF(all);
    return sp;
}

PyMethodDef sp_functions[] = {
    {"QT_SP", METHOD(op_sp), KEYWORDS,
     PyDoc_STR("QT_SP($module, /, storage, size=None)\n--\n\n"
               "The sp of an empty stack, in a qt.Stack or a writable buffer.")},
    {"QT_ARGS", METHOD(op_args), KEYWORDS,
     PyDoc_STR("QT_ARGS($module, /, sp, u, t, userf, only)\n--\n\n"
               "Prepare a thread that will run only(u, t, userf), which must end in QT_ABORT.")},
    {"QT_VARGS", METHOD(op_vargs), KEYWORDS,
     PyDoc_STR("QT_VARGS($module, /, sp, args, t, startup, userf, cleanup)\n--\n\n"
               "Prepare a thread that will run startup(t), then cleanup(t, userf(*args)), which\n"
               "must end in QT_ABORT.")},
    {0},
};
