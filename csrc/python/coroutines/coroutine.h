/* Asymmetric coroutines: a function on a fiber that always goes back to whoever resumed it.
 * qt.iterate and qt.aio are the two faces of this.
 *
 *      handle --> Coroutine <-- root fiber <-- (parent) -- inner fiber
 *         '-------- holds both fibers, through the Coroutine's fields
 *
 * The function may suspend from a descendant of its fiber, and that one is then resumed.
 *
 * The function's frames refer to the Coroutine and never to the handle, so dropping the handle
 * closes the function. The root's parent is the resumer only while the function runs. Or else a
 * resumer that holds the handle would be in a cycle with it. */
#ifndef QT_PYTHON_COROUTINE_H
#define QT_PYTHON_COROUTINE_H

#include "python/core/calls.h"
#include "python/core/switch.h"

#define COROUTINE_ENDED UINT64_MAX

typedef struct {
    PyObject_HEAD
    _Atomic uint64_t home; /* 0, the id of the one home that may use the rest, or COROUTINE_ENDED */
    Fiber *root;           /* a hold on the fiber that runs the function, once there is one */
    Fiber *inner;          /* a hold on the fiber to resume; its ticket is this, while suspended */
    Fiber *resumer;        /* while the function runs; not a reference */

    PyObject *function, *args, *kwargs; /* until the root has them */
    size_t stack_size;

    PyObject *exited_in; /* for qt.iterate: null, or the calls under the emit that got FiberExit */
    const void *context, *task; /* for qt.aio: those of the last resumer, only ever compared */
} Coroutine;

typedef struct {
    PyObject_HEAD
    Coroutine *coroutine;
    PyObject *weakrefs;
} CoroutineHandle;

/* For the type of a handle. */
#define COROUTINE_HANDLE_SLOTS                                                                    \
    .tp_basicsize = sizeof(CoroutineHandle), .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC, \
    .tp_weaklistoffset = offsetof(CoroutineHandle, weakrefs),                                     \
    .tp_traverse = (traverseproc)coroutine_handle_traverse,                                       \
    .tp_clear = (inquiry)coroutine_handle_clear,                                                  \
    .tp_dealloc = (destructor)coroutine_handle_dealloc

int coroutine_handle_traverse(CoroutineHandle *self, visitproc visit, void *arg);
int coroutine_handle_clear(CoroutineHandle *self);
void coroutine_handle_dealloc(CoroutineHandle *self);

/* `args`, `kwargs` and `stack_size` may be null. */
PyObject *coroutine_handle_new(PyTypeObject *type, PyObject *function, PyObject *args,
                               PyObject *kwargs, PyObject *stack_size);

typedef enum {
    CLAIM_OURS,
    CLAIM_ENDED,
    CLAIM_RUNNING,
    CLAIM_FOREIGN, /* it belongs to another OS thread */
    CLAIM_CLOSED,  /* its fiber has been ended from outside, as by the exit of its OS thread */
} claim_t;

/* Ties it to the calling OS thread, if it is no thread's yet. Only for CLAIM_OURS may the caller
 * go on to touch it. */
claim_t coroutine_claim(Coroutine *self);

/* A quick test that implies CLAIM_OURS, and that it has a root. */
FAST_PATH bool coroutine_is_suspended_here(Coroutine *self)
{
    return likely(atomic_load_explicit(&self->home, memory_order_relaxed) ==
                  PyThreadState_Get()->id) &&
           likely(!self->resumer && self->root && !fiber_has_ended(self->root));
}

/* Gives it a root of that kind, whose `data` it is. The root has no contextvars yet. */
int coroutine_start(Coroutine *self, const fiber_kind_t *kind);

/* Has its fibers closed now, or else at the next safe point on their own OS thread. */
void coroutine_end(Coroutine *self);

/* The nearest coroutine, from `fiber` up, whose root is of that kind and has not ended, or null. */
static inline Coroutine *coroutine_around(const Fiber *fiber, const fiber_kind_t *kind)
{
    while (fiber && (fiber->kind != kind || fiber_has_ended(fiber)))
        fiber = fiber->parent;
    return fiber ? (Coroutine *)fiber->data : NULL;
}

int coroutine_adopt(Coroutine *self);

/* Marks it as running, and has the running fiber get its end or exception. Even if this fails,
 * coroutine_leave is due. */
FAST_PATH int coroutine_enter(Coroutine *self)
{
    self->resumer = self->root->home->current;
    return likely(self->root->parent == self->resumer) ? 0 : coroutine_adopt(self);
}

FAST_PATH void coroutine_leave(Coroutine *self)
{
    Fiber *root = self->root, *main = root->home->main;
    if (unlikely(root->parent != main)) /* first, since this may run code */
        fiber_replace(&root->parent, fiber_hold(main));
    self->resumer = NULL;
}

/* Steals a value for the function, and returns the one that comes back. */
FAST_PATH PyObject *coroutine_resume(Coroutine *self, PyObject *value)
{
    if (unlikely(coroutine_enter(self) < 0))
        Py_CLEAR(value);
    else if (likely(fiber_needs_no_care(self->inner)))
        value = fiber_resume_plainly(INTERP_NO_CALL, fiber_hold(self->inner), value);
    else
        value = fiber_switch(self->inner, value);
    coroutine_leave(self);
    return value;
}

/* After coroutine_resume: whether the function can be resumed again. If so it has suspended, or
 * the switch was refused. If not it has ended, or control has come back in some other way. */
FAST_PATH bool coroutine_is_at_rest(const Coroutine *self)
{
    return likely(self->inner->ticket == self) || self->root->state == FIBER_NEW;
}

/* For one that is not at rest. Ends it, and returns the function's result if that is `value`.
 * Otherwise raises, with `misuse` as the message if control came back by a plain switch. */
PyObject *coroutine_finish(Coroutine *self, PyObject *value, const char *name, const char *misuse);

bool coroutine_take_inner(Coroutine *self);

/* Whether it is running, and the running fiber is its root or a descendant. That fiber is then
 * `inner`. This may run Python code. */
FAST_PATH bool coroutine_may_suspend(Coroutine *self)
{
    if (unlikely(atomic_load_explicit(&self->home, memory_order_relaxed) !=
                     PyThreadState_Get()->id ||
                 !self->resumer || !self->inner))
        return false;
    return likely(self->inner == self->resumer->home->current) || coroutine_take_inner(self);
}

PyObject *coroutine_suspend_with_care(Coroutine *self, interp_call_t call, PyObject *value);

/* For a fiber that may suspend. Steals a value for the resumer, and returns the next one's. */
FAST_PATH PyObject *coroutine_suspend(Coroutine *self, interp_call_t call, PyObject *value)
{
    if (unlikely(!fiber_needs_no_care(self->resumer)))
        return coroutine_suspend_with_care(self, call, value);
    self->inner->ticket = self;
    return fiber_resume_plainly(call, fiber_hold(self->resumer), value);
}

extern PyTypeObject Coroutine_Type;

int iterate_add_to(PyObject *module);
int aio_add_to(PyObject *module);

#endif
