/* qt.Stack, and the record of which memory has a thread on it. */
#include "python/core/stack.h"

#include "internal/tools.h"
#include "python/core/calls.h"
#include "python/core/report.h"
#include "stack/arena.h"
#include "stack/growth.h"
#include "stack/limits.h"
#include "stack/settings.h"
#include "stack/usage.h"

#include <search.h>

static Py_ssize_t bytes_in(PyObject *text)
{
    Py_ssize_t length;
    PyObject *stripped = PyObject_CallMethod((PyObject *)&PyUnicode_Type, "strip", "O", text);
    const char *letters = stripped ? PyUnicode_AsUTF8AndSize(stripped, &length) : NULL;
    double size = letters && strlen(letters) == (size_t)length ? qt_parse_size_(letters) : -1;
    Py_XDECREF(stripped);
    if (size < 0 && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "cannot read the stack size %R: write it as in \"256k\"",
                     text);
    return size < (double)PY_SSIZE_T_MAX ? (Py_ssize_t)size : PY_SSIZE_T_MAX;
}

int stack_size_from(PyObject *object, size_t least, size_t *size)
{
    *size = 0;
    if (!object || object == Py_None)
        return 0;
    bool is_text = PyUnicode_Check(object);
    if (!is_text && (!PyIndex_Check(object) || PyBool_Check(object))) {
        PyErr_Format(PyExc_TypeError, "a stack size must be a number of bytes or a str, not %.100s",
                     Py_TYPE(object)->tp_name);
        return -1;
    }
    Py_ssize_t bytes =
        is_text ? bytes_in(object) : PyNumber_AsSsize_t(object, NULL); /* saturates */
    if (bytes == -1 && PyErr_Occurred())
        return -1;
    if (is_text && !bytes) /* the default, as in the variable */
        return 0;
    if (bytes < (Py_ssize_t)least || bytes > (Py_ssize_t)QT_STACK_MAX) {
        PyErr_Format(PyExc_ValueError, "stack size %zd is too %s: use from %zu bytes to %zu GiB",
                     bytes, bytes < (Py_ssize_t)least ? "small" : "large", least,
                     QT_STACK_MAX >> 30);
        return -1;
    }
    *size = (size_t)bytes;
    return 0;
}

static qt_stack_t *with_reporter(qt_stack_t *memory)
{
    if (memory)
        ((qt_slot_t *)memory)->reporter = &fiber_reporter;
    return memory;
}

/* Growing stacks. One keeps what it has grown until its fiber ends or address space runs short. */

/* Returns whether it still needs some of what it has grown. */
static bool shrink_to(qt_stack_t *memory, const void *sp)
{
    enum { SLACK = 16 << 10 }; /* for the calls that do it, on a stack that is running */
    const qt_slot_t *slot = (qt_slot_t *)memory;
    if (!slot || !slot->grows || slot->viewed ||
        (uintptr_t)sp - (uintptr_t)memory->base >= memory->size)
        return false;
    size_t depth = (uintptr_t)memory->base + memory->size - (uintptr_t)sp + SLACK;
    qt_growing_shrink_(memory, depth);
    return depth > QT_KEPT;
}

/* Unmaps what the fibers of this OS thread are not using. Returns whether the running one is deep.
 */
static bool shrink_stacks(Home *home)
{
    QT_LIST_FOREACH (link, &home->fibers) {
        Fiber *fiber = QT_CONTAINER(link, Fiber, link);
        if (fiber_is_parked(fiber))
            shrink_to(fiber->stack, fiber->sp);
    }
    return shrink_to(home->current->stack, __builtin_frame_address(0));
}

int stack_repay(Fiber *fiber)
{
    if (!((qt_slot_t *)fiber->stack)->grows)
        return 0;
    bool deep = shrink_stacks(fiber->home);
    if (qt_stack_refill_reserve_() || !deep) {
        fiber->care &= ~CARE_CANARY;
        return 0;
    }
    PyErr_Format(PyExc_MemoryError,
                 "no address space for %R to wait this deep in its stack: the limit is reached "
                 "(`ulimit -v`, RLIMIT_AS)",
                 fiber);
    return -1;
}

/* Allocating. */

static qt_stack_t *stack_allocate(size_t size)
{
    qt_stack_t *memory = with_reporter(qt_stack_alloc_annexed(size, STACK_ANNEX));
    if (memory)
        return memory;
    size = size ? size : qt_stack_default_size();
    PyErr_Format(PyExc_MemoryError,
                 "no memory or address space for a stack of %zu KiB (%zu in use): %s; raise that, "
                 "or lower stack_size or QUICKTHREADS_STACK_SIZE",
                 size >> 10, qt_stack_stats().in_use, qt_limit_hit_(size + STACK_ANNEX));
    return NULL;
}

static size_t size_for(const Fiber *fiber)
{
    size_t size = fiber->stack_size;
    return interp_stack_size(size ? size : qt_stack_size_for_(fiber->home->stack_size));
}

qt_stack_t *stack_for_fiber(const Fiber *fiber)
{
    enum { FIRST_FRAMES = 1408 }; /* about the C stack of a function that parks at once */
    qt_stack_t *memory =
        with_reporter(qt_stack_cache_take_(&fiber->home->stacks, size_for(fiber), STACK_ANNEX));
    if (unlikely(!memory)) {
        shrink_stacks(fiber->home);
        return stack_allocate(size_for(fiber));
    }
    if (unlikely(((qt_slot_t *)memory)->next_base)) {
        uintptr_t top = (uintptr_t)((qt_slot_t *)memory)->next_base + memory->size - STACK_SHARED;
        stack_prefetch_pages((uintptr_t)memory->base + memory->size - STACK_SHARED, top);
        stack_prefetch(top - FIRST_FRAMES, top);
    }
    return memory;
}

int stack_warn(void)
{
    const char *warning = qt_stack_take_warning();
    if (!warning)
        return 0;
    PyObject *in_flight = interp_take_error();
    if (PyErr_WarnEx(PyExc_RuntimeWarning, warning, 1) < 0) {
        Py_XDECREF(in_flight);
        return -1;
    }
    interp_put_error(in_flight);
    return 0;
}

/* Stacks with a thread on them, in a tree by address. Two buffers can be views of the same bytes,
 * so it is the ranges that must not meet. The shared section guards the tree, and every Stack. */

static void *claimed;

static int compare_ranges(const void *left, const void *right)
{
    const Stack *a = left, *b = right;
    if ((uintptr_t)a->base + a->size <= (uintptr_t)b->base)
        return -1;
    return (uintptr_t)b->base + b->size <= (uintptr_t)a->base;
}

Stack *stack_at(const void *start, size_t size)
{
    Stack key = {.base = (char *)start, .size = size};
    Stack **found = tfind(&key, &claimed, compare_ranges);
    return found ? *found : NULL;
}

int stack_claim(Stack *stack)
{
    if (!tsearch(stack, &claimed, compare_ranges)) {
        PyErr_NoMemory();
        return -1;
    }
    stack->listed = true;
    return 0;
}

static size_t high_water(const Stack *stack);

/* The stack outlasts its tenant, but what that has taken from the reserve must go back now. */
static void repay_for_tenant(Stack *stack)
{
    const qt_slot_t *slot = (qt_slot_t *)stack->memory;
    if (slot && slot->grows && !slot->viewed) {
        stack->mark = high_water(stack);
        qt_stack_trim(stack->memory);
    }
}

void stack_vacate(Stack *stack)
{
    if (stack->tenant && stack->tenant->care & CARE_CANARY)
        repay_for_tenant(stack);
    if (stack->listed)
        tdelete(stack, &claimed, compare_ranges);
    stack->listed = false;
    stack->tenant = NULL;
}

static bool evict(Stack *stack, eviction_t how)
{
    return stack->lodger && stack->lodger->evict(stack, how);
}

static bool is_taken(const Stack *stack)
{
    return stack->tenant || stack->lodger || stack->lost;
}

/* For the rest of a block, lets the caller look at whichever tenant the stack then has. */
#define TENANT_ACCESS(stack) INTERP_STOP_OTHERS_IF((stack)->tenant != NULL)

Fiber *stack_take_tenant(Stack *stack)
{
    Fiber *tenant = stack->tenant;
    if (tenant && home_is_here(tenant->home) && interp_try_incref(tenant->handle))
        return tenant;
    Py_INCREF(stack); /* a stop may give up the section first */
    {
        TENANT_ACCESS(stack);
        tenant = stack->tenant ? fiber_try_hold(stack->tenant) : NULL;
    }
    Py_DECREF(stack);
    return tenant;
}

static int refuse_in_use(const char *action, Stack *stack)
{
    const char *user = stack->lodger ? "a C thread" : "a fiber that has been dropped";
    Fiber *tenant = stack_take_tenant(stack);
    if (tenant)
        PyErr_Format(SwitchError, "cannot %s: it is already in use by %R", action, tenant);
    else
        PyErr_Format(SwitchError, "cannot %s: it is already in use by %s", action, user);
    fiber_release(tenant);
    return -1;
}

int stack_check_free(Stack *stack)
{
    Stack *other;
    while (stack->base && (other = is_taken(stack) ? stack : stack_at(stack->base, stack->size)))
        if (!evict(other, EVICT_IF_ENDED))
            return refuse_in_use("put a thread on this storage", other);
    if (!stack->base) {
        PyErr_SetString(PyExc_ValueError, "the stack is closed");
        return -1;
    }
    return 0;
}

/* High-water marks. */

QT_UNSANITIZED static size_t high_water(const Stack *stack)
{
    if (stack->memory) {
        size_t mark = qt_stack_high_water(stack->memory);
        return Py_MAX(mark, stack->mark);
    }
    size_t untouched = 0;
    while (untouched < stack->size && !stack->base[untouched])
        untouched++;
    return stack->size - untouched / sizeof(qt_word_t) * sizeof(qt_word_t);
}

size_t stack_high_water_of(const Fiber *fiber)
{
    return fiber->stack ? qt_stack_high_water(fiber->stack) : high_water(fiber->storage);
}

/* Zeroes all but the live part of a tenant that is not running. */
static void clear_unused(Stack *stack)
{
    size_t unused = stack->size, dropped = 0;
    stack->mark = 0;
    if (stack->tenant)
        unused = (size_t)((char *)stack->tenant->sp - QT_LINK_BYTES_ - stack->base);
    if (stack->memory) {
        dropped = unused - unused % (size_t)getpagesize();
        qt_stack_reset_high_water(&(qt_stack_t){.base = stack->base, .size = dropped});
    }
    qt_forget_frames_(stack->base + dropped, unused - dropped);
    memset(stack->base + dropped, 0, unused - dropped);
}

/* Making one. */

static Stack *stack_blank(void)
{
    return (Stack *)Stack_Type.tp_alloc(&Stack_Type, 0);
}

static void adopt(Stack *stack, qt_stack_t *memory)
{
    stack->memory = memory;
    stack->base = memory->base;
    stack->size = memory->size;
}

Stack *stack_of_fiber(Fiber *fiber)
{
    if (!fiber->storage && (fiber->storage = stack_blank())) {
        adopt(fiber->storage, fiber->stack);
        fiber->storage->tenant = fiber;
        if (fiber->state == FIBER_NEW && ((qt_slot_t *)fiber->stack)->reused)
            clear_unused(fiber->storage);
    }
    return fiber->storage;
}

static int wrap_buffer(Stack *stack, PyObject *storage, size_t size)
{
    Py_buffer *view = &stack->view;
    if (!PyObject_CheckBuffer(storage)) {
        PyErr_Format(PyExc_TypeError, "storage must be a qt.Stack or a writable buffer, not %.100s",
                     Py_TYPE(storage)->tp_name);
        return -1;
    }
    if (PyObject_GetBuffer(storage, view, PyBUF_FULL_RO) < 0)
        return -1;
    if (view->readonly) {
        PyErr_Format(PyExc_TypeError, "storage must be writable, and this %.100s is read-only",
                     Py_TYPE(storage)->tp_name);
        return -1;
    }
    size_t length = (size_t)view->len;
    if (!PyBuffer_IsContiguous(view, 'C'))
        PyErr_SetString(PyExc_ValueError, "storage must be contiguous");
    else if (length < Py_MAX(size, QT_STACK_MIN))
        PyErr_Format(PyExc_ValueError, "storage of %zu bytes is too small for a stack of size %zu",
                     length, Py_MAX(size, QT_STACK_MIN));
    else if ((uintptr_t)view->buf % QT_STKALIGN || (size ? size : length) % QT_STKALIGN)
        PyErr_Format(PyExc_ValueError,
                     "storage is misaligned: its address and size must be multiples of "
                     "QT_STKALIGN, %d",
                     QT_STKALIGN);
    else
        stack->base = view->buf;
    stack->size = size ? size : length;
    return stack->base ? 0 : -1;
}

Stack *stack_for_thread(PyObject *storage, PyObject *size_object)
{
    size_t size;
    Stack *stack;
    if (stack_size_from(size_object, QT_STACK_MIN, &size) < 0)
        return NULL;
    if (Py_IS_TYPE(storage, &Stack_Type)) {
        stack = (Stack *)Py_NewRef(storage);
        if (size > stack->size) {
            PyErr_Format(PyExc_ValueError, "%R is too small for a size of %zu", stack, size);
            Py_CLEAR(stack);
        }
    } else if ((stack = stack_blank()) && wrap_buffer(stack, storage, size) < 0) {
        Py_CLEAR(stack);
    }
    INTERP_SHARED_SECTION();
    if (stack && stack_check_free(stack) < 0)
        Py_CLEAR(stack);
    return stack;
}

/* The type. */

static PyObject *stack_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *keywords[] = {"size", NULL};
    PyObject *size_object = NULL;
    size_t size;
    (void)type;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|O:Stack", keywords, &size_object) ||
        stack_size_from(size_object, QT_STACK_MIN, &size) < 0)
        return NULL;
    Stack *self = stack_blank();
    qt_stack_t *memory = self ? stack_allocate(size) : NULL;
    if (memory) {
        adopt(self, memory);
        qt_stack_wipe_start_(memory);
    }
    if (!memory || stack_warn() < 0)
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void release_memory(Stack *self)
{
    qt_stack_free(self->memory);
    self->memory = NULL;
    self->base = NULL;
    PyBuffer_Release(&self->view);
}

static void stack_dealloc(Stack *self)
{
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
    release_memory(self);
    Py_TYPE(self)->tp_free(self);
}

static bool check_unviewed(Stack *self)
{
    if (self->exports)
        PyErr_SetString(PyExc_BufferError,
                        "cannot close the stack: a StackGuard or a memoryview still has it");
    return !self->exports;
}

static PyObject *close_stack(Stack *self, bool force)
{
    INTERP_SHARED_SECTION();
    if (!check_unviewed(self))
        return NULL;
    Fiber *tenant = stack_take_tenant(self);
    public_state_t state = tenant ? fiber_public_state(tenant) : PUBLIC_DEAD;
    int status = state == PUBLIC_NEW || (force && state == PUBLIC_PARKED) ? fiber_close(tenant) : 0;
    fiber_release(tenant);
    if (status < 0)
        return NULL;
    evict(self, force ? EVICT_UNLESS_RUNNING : EVICT_IF_NEW);
    if (is_taken(self)) {
        refuse_in_use("close the stack", self);
        return NULL;
    }
    if (!check_unviewed(self)) /* again, since the tenant has run */
        return NULL;
    release_memory(self);
    Py_RETURN_NONE;
}

static PyObject *stack_close(Stack *self, PyObject *args, PyObject *kwargs)
{
    static char *keywords[] = {"force", NULL};
    int force = 0;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|$p:close", keywords, &force))
        return NULL;
    return close_stack(self, force);
}

static bool check_open(Stack *self)
{
    if (!self->base)
        PyErr_SetString(PyExc_ValueError, "the stack is closed");
    return self->base != NULL;
}

static PyObject *stack_enter(Stack *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    return check_open(self) ? Py_NewRef(self) : NULL;
}

static PyObject *stack_exit(Stack *self, PyObject *Py_UNUSED(args))
{
    return close_stack(self, true);
}

static PyObject *stack_high_water(Stack *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    return check_open(self) ? PyLong_FromSize_t(high_water(self)) : NULL;
}

/* Returns the stack whose thread is in the way, if any. */
static Stack *try_to_clear(Stack *self)
{
    TENANT_ACCESS(self);
    if (!self->base)
        return NULL;
    /* Another object may have put a thread on the same buffer. */
    Stack *user = is_taken(self) ? self : stack_at(self->base, self->size);
    if (user && (user != self || !self->tenant || fiber_is_running(self->tenant) ||
                 fiber_has_ended(self->tenant)))
        return user;
    clear_unused(self);
    return NULL;
}

static PyObject *stack_reset_high_water(Stack *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    evict(self, EVICT_IF_ENDED);
    Stack *user = try_to_clear(self);
    if (user)
        refuse_in_use("clear the stack", user);
    return user || !check_open(self) ? NULL : Py_NewRef(Py_None);
}

/* A reader would make a growing stack grow, with no way to be told that there is no room. */
static bool map_whole(Stack *self)
{
    qt_slot_t *slot = (qt_slot_t *)self->memory;
    if (!slot || !slot->grows ||
        (slot->viewed = qt_growing_extend_(self->memory, self->base, false)))
        return true;
    PyErr_Format(PyExc_MemoryError, "no address space for a view of %R: %s", self,
                 qt_limit_hit_(self->size));
    return false;
}

/* Read-only, so that nothing in Python can damage a stack. */
static int stack_get_buffer(Stack *self, Py_buffer *view, int flags)
{
    INTERP_SHARED_SECTION();
    view->obj = NULL;
    if (!check_open(self) || !map_whole(self) ||
        PyBuffer_FillInfo(view, (PyObject *)self, self->base, (Py_ssize_t)self->size, 1, flags) < 0)
        return -1;
    self->exports++;
    return 0;
}

static void stack_release_buffer(Stack *self, Py_buffer *Py_UNUSED(view))
{
    INTERP_SHARED_SECTION();
    if (--self->exports == 0 && self->memory)
        ((qt_slot_t *)self->memory)->viewed = false;
}

static PyBufferProcs stack_buffer = {(getbufferproc)stack_get_buffer,
                                     (releasebufferproc)stack_release_buffer};

static PyObject *stack_get_base(Stack *self, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    return check_open(self) ? PyLong_FromVoidPtr(self->base) : NULL;
}

static PyObject *stack_get_size(Stack *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->size);
}

static PyObject *stack_get_closed(Stack *self, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    return PyBool_FromLong(!self->base);
}

static PyObject *stack_repr(Stack *self)
{
    INTERP_SHARED_SECTION();
    if (!self->base)
        return PyUnicode_FromFormat("<Stack of %zu KiB, closed>", self->size >> 10);
    return PyUnicode_FromFormat("<Stack of %zu KiB at %p>", self->size >> 10, self->base);
}

static PyMethodDef stack_methods[] = {
    {"close", METHOD(stack_close), METH_VARARGS | METH_KEYWORDS,
     PyDoc_STR("close($self, /, *, force=False)\n--\n\n"
               "Free the memory. A thread that has not started is cancelled. A parked one is an\n"
               "error, unless force is true: then it is unwound, or discarded if it is C.")},
    {"high_water", METHOD(stack_high_water), METH_NOARGS,
     PyDoc_STR("high_water($self, /)\n--\n\n"
               "The deepest use so far, in bytes. Untouched pages stay untouched.")},
    {"reset_high_water", METHOD(stack_reset_high_water), METH_NOARGS,
     PyDoc_STR("reset_high_water($self, /)\n--\n\n"
               "Zero all that a parked thread is not using, and return its pages to the system.")},
    {"__enter__", METHOD(stack_enter), METH_NOARGS, NULL},
    {"__exit__", METHOD(stack_exit), METH_VARARGS, PyDoc_STR("Call close(force=True).")},
    {0},
};

static PyGetSetDef stack_getset[] = {
    {"base", (getter)stack_get_base, NULL, PyDoc_STR("The lowest usable address."), NULL},
    {"size", (getter)stack_get_size, NULL, PyDoc_STR("The usable bytes."), NULL},
    {"closed", (getter)stack_get_closed, NULL, PyDoc_STR("Whether the memory is freed."), NULL},
    {0},
};

PyTypeObject Stack_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.Stack",
    .tp_doc = PyDoc_STR("Stack(size=None)\n--\n\n"
                        "Guarded memory for one thread at a time. Only touched pages cost memory."),
    .tp_basicsize = sizeof(Stack),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_weaklistoffset = offsetof(Stack, weakrefs),
    .tp_new = stack_new,
    .tp_dealloc = (destructor)stack_dealloc,
    .tp_repr = (reprfunc)stack_repr,
    .tp_as_buffer = &stack_buffer,
    .tp_methods = stack_methods,
    .tp_getset = stack_getset,
};
