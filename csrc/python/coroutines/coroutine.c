/* What is rare in the life of a coroutine. */
#include "python/coroutines/coroutine.h"

#include "python/core/stack.h"

/* The shared state. Its fibers are shown to the collector by the handle. */

static int coroutine_traverse(Coroutine *self, visitproc visit, void *arg)
{
    Py_VISIT(self->function);
    Py_VISIT(self->args);
    Py_VISIT(self->kwargs);
    Py_VISIT(self->exited_in);
    return 0;
}

static void coroutine_dealloc(Coroutine *self)
{
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->exited_in);
    PyObject_GC_Del(self);
}

PyTypeObject Coroutine_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt._core.Coroutine",
    .tp_doc = PyDoc_STR("What a function on a fiber shares with whoever resumes it."),
    .tp_basicsize = sizeof(Coroutine),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_traverse = (traverseproc)coroutine_traverse,
    .tp_dealloc = (destructor)coroutine_dealloc,
};

/* Handles. */

PyObject *coroutine_handle_new(PyTypeObject *type, PyObject *function, PyObject *args,
                               PyObject *kwargs, PyObject *stack_size)
{
    size_t size;
    if (stack_size_from(stack_size, QT_STACK_MIN, &size) < 0)
        return NULL;
    Coroutine *coroutine = (Coroutine *)PyType_GenericAlloc(&Coroutine_Type, 0);
    CoroutineHandle *self = coroutine ? PyObject_GC_New(CoroutineHandle, type) : NULL;
    if (!self) {
        Py_XDECREF(coroutine);
        return NULL;
    }
    coroutine->function = Py_NewRef(function);
    coroutine->args = Py_XNewRef(args);
    coroutine->kwargs = Py_XNewRef(kwargs);
    coroutine->stack_size = size;
    self->coroutine = coroutine;
    self->weakrefs = NULL;
    PyObject_GC_Track(self);
    return (PyObject *)self;
}

int coroutine_handle_traverse(CoroutineHandle *self, visitproc visit, void *arg)
{
    Coroutine *coroutine = self->coroutine;
    Py_VISIT(coroutine);
    Py_VISIT(coroutine->root ? coroutine->root->handle : NULL);
    Py_VISIT(coroutine->inner ? coroutine->inner->handle : NULL);
    return 0;
}

int coroutine_handle_clear(CoroutineHandle *self)
{
    coroutine_end(self->coroutine);
    return 0;
}

void coroutine_handle_dealloc(CoroutineHandle *self)
{
    PyObject_GC_UnTrack(self);
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
    /* A pipeline of functions that have not started can be any length. */
    Py_TRASHCAN_BEGIN(self, coroutine_handle_dealloc);
    coroutine_end(self->coroutine);
    Py_DECREF(self->coroutine);
    PyObject_GC_Del(self);
    Py_TRASHCAN_END;
}

/* Starting and ending. */

static bool home_is_open(uint64_t id)
{
    INTERP_STOP_OTHERS();
    QT_LIST_FOREACH (link, &homes)
        if (QT_CONTAINER(link, Home, link)->id == id)
            return true;
    return false;
}

claim_t coroutine_claim(Coroutine *self)
{
    uint64_t here = PyThreadState_Get()->id, owner = 0;
    if (!atomic_compare_exchange_strong(&self->home, &owner, here) && owner != here)
        return owner == COROUTINE_ENDED ? CLAIM_ENDED
               : home_is_open(owner)    ? CLAIM_FOREIGN
                                        : CLAIM_CLOSED;
    return self->resumer                               ? CLAIM_RUNNING
           : self->root && fiber_has_ended(self->root) ? CLAIM_CLOSED
                                                       : CLAIM_OURS;
}

int coroutine_start(Coroutine *self, const fiber_kind_t *kind)
{
    Home *home = home_get();
    if (!home)
        return -1;
    bool paused = interp_pause_collector(); /* a finalizer could start it too */
    Fiber *root = fiber_new(kind, NULL, home->main);
    interp_resume_collector(paused);
    if (!root)
        return -1;
    root->function = self->function;
    root->args = self->args;
    root->kwargs = self->kwargs;
    self->function = self->args = self->kwargs = NULL;
    root->stack_size = self->stack_size;
    root->data = Py_NewRef(self);
    fiber_enlist(root);
    self->root = root;
    self->inner = fiber_hold(root);
    return 0;
}

static bool is_within(const Fiber *fiber, const Fiber *root)
{
    while (fiber && fiber != root)
        fiber = fiber->parent;
    return fiber;
}

/* Steals the hold. Others may refer to the fiber, but nobody can resume it any more. */
static void abandon(Fiber *fiber)
{
    bool is_parked;
    {
        FIBER_ACCESS(fiber);
        if ((is_parked = fiber_is_parked(fiber)))
            fiber_doom(fiber);
    }
    if (is_parked)
        home_reap(fiber->home);
    fiber_release(fiber);
}

void coroutine_end(Coroutine *self)
{
    Fiber *root = self->root, *inner = self->inner;
    self->root = self->inner = NULL;
    atomic_store_explicit(&self->home, COROUTINE_ENDED, memory_order_relaxed);
    if (root) {
        /* Its cleanup may wait on behalf of whoever has dropped it, as under close(). */
        if (home_is_here(root->home) && fiber_is_parked(root) && !interp_is_collecting() &&
            !is_within(root->home->current, root))
            fiber_replace(&root->parent, fiber_hold(root->home->current));
        abandon(inner);
        abandon(root);
    }
    Py_CLEAR(self->function);
    Py_CLEAR(self->args);
    Py_CLEAR(self->kwargs);
}

PyObject *coroutine_finish(Coroutine *self, PyObject *value, const char *name, const char *misuse)
{
    bool has_returned = fiber_has_ended(self->root);
    PyObject *error = interp_take_error();
    coroutine_end(self);
    if (error && PyErr_GivenExceptionMatches(error, PyExc_StopIteration)) {
        PyErr_Format(PyExc_RuntimeError, "the function given to %s() raised StopIteration", name);
        PyObject *stop = error;
        PyException_SetCause(error = interp_take_error(), stop);
    }
    interp_put_error(error);
    if (value && !has_returned) {
        Py_CLEAR(value);
        PyErr_SetString(SwitchError, misuse);
    }
    return value;
}

/* Switching. */

int coroutine_adopt(Coroutine *self)
{
    if (is_within(self->resumer, self->root)) {
        PyErr_Format(SwitchError, "cannot resume %R from its own descendant %R", self->root,
                     self->resumer);
        return -1;
    }
    fiber_replace(&self->root->parent, fiber_hold(self->resumer));
    return 0;
}

/* Letting go of the last one may unwind it, and so run any code. */
bool coroutine_take_inner(Coroutine *self)
{
    Fiber *current = self->resumer->home->current;
    if (!is_within(current, self->root))
        return false;
    fiber_replace(&self->inner, fiber_hold(current));
    return coroutine_may_suspend(self);
}

PyObject *coroutine_suspend_with_care(Coroutine *self, interp_call_t call, PyObject *value)
{
    if (fiber_ready(self->resumer) < 0) {
        Py_DECREF(value);
        return NULL;
    }
    self->inner->ticket = self;
    return fiber_resume_from(call, fiber_hold(self->resumer), value);
}
