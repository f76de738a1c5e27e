/* Ending a fiber from outside, and what is left to do once one has ended. */
#include "python/core/fiber.h"

#include "python/ops/native.h"
#include "python/core/stack.h"

void fiber_pin(Fiber *fiber)
{
    if (!fiber->pinned)
        Py_INCREF(fiber);
    fiber->pinned = true;
}

void fiber_retire(Fiber *fiber, fiber_state_t state)
{
    if (fiber->state == FIBER_NEW && fiber->sp)
        qt_discard(fiber->sp);
    fiber->state = state;
    fiber->ticket = NULL;
    qt_list_remove(&fiber->link);
    if (state != FIBER_DEAD) {
        /* Frame objects and running generators point into the stack, and always may. */
        if (fiber->stack)
            fiber->stack->owner = NULL;
        if (fiber->storage)
            Py_INCREF(fiber); /* to go on naming the tenant */
        return;
    }
    if (fiber->storage) {
        stack_vacate(fiber->storage);
        if (fiber->stack)
            fiber->stack->owner = NULL;
        else
            PyMem_RawFree(fiber->frames);
    } else {
        qt_stack_free(fiber->stack);
    }
    fiber->stack = NULL;
    fiber->frames = NULL;
}

void fiber_let_go(Fiber *fiber)
{
    if (fiber->state == FIBER_DEAD) {
        Py_CLEAR(fiber->function);
        Py_CLEAR(fiber->args);
        Py_CLEAR(fiber->kwargs);
        Py_CLEAR(fiber->storage);
        Py_CLEAR(fiber->closer);
    }
    if (fiber->care & CARE_EXPOSED)
        native_unexpose(fiber);
    if (fiber->owns_face) {
        fiber->owns_face = false;
        Py_DECREF(fiber->face);
    }
    if (fiber->pinned) {
        fiber->pinned = false;
        Py_DECREF(fiber);
    }
}

void fiber_discard(Fiber *fiber)
{
    if (!fiber->intact || !interp_can_discard(&fiber->interp))
        return;
    fiber->intact = false;
    interp_discard(&fiber->interp);
    qt_discard(fiber->sp);
    fiber_retire(fiber, FIBER_DEAD);
    Py_CLEAR(fiber->first_value);
    fiber_let_go(fiber);
}

PyObject *fiber_interrupt(Fiber *fiber, PyObject *exception)
{
    if (fiber_ready(fiber) < 0)
        return NULL;
    PyErr_Restore(Py_NewRef(exception), NULL, NULL);
    Fiber *self = fiber->home->current;
    Fiber *earlier = fiber->closer;
    fiber->closer = (Fiber *)Py_NewRef(self);
    PyObject *face = Py_XNewRef(self->face); /* or a greenlet could be unwound while it waits */
    PyObject *value = fiber_switch(fiber, NULL);
    Py_XDECREF(face);
    if (fiber->closer == self)
        Py_CLEAR(fiber->closer);
    Py_XDECREF(earlier);
    return value;
}

int fiber_close(Fiber *fiber)
{
    if (fiber_has_ended(fiber))
        return 0;
    if (!fiber->kind) {
        PyErr_Format(SwitchError, "cannot close %R: it is an OS thread's main fiber", fiber);
        return -1;
    }
    if (fiber->state == FIBER_NEW && home_is_here(fiber->home)) {
        fiber_retire(fiber, FIBER_DEAD);
        fiber_let_go(fiber);
        return 0;
    }
    PyObject *value = fiber_interrupt(fiber, FiberExit);
    if (!value)
        return -1;
    Py_DECREF(value);
    if (fiber_has_ended(fiber))
        return 0;
    PyErr_Format(PyExc_RuntimeError, "%R ignored FiberExit: it switched away instead of ending",
                 fiber);
    return -1;
}

void fiber_unwind(Fiber *fiber)
{
    if (fiber->state != FIBER_PARKED)
        return;
    /* Should it refuse to end, it has to stay: its frames cannot be freed from outside. */
    fiber_pin(fiber);
    PyObject *in_flight = interp_take_error();
    if (fiber_unwinds_itself(fiber))
        fiber->kind->unwind(fiber);
    else if (fiber_close(fiber) < 0)
        PyErr_WriteUnraisable((PyObject *)fiber);
    interp_put_error(in_flight);
}

void fiber_doom(Fiber *fiber)
{
    fiber_pin(fiber);
    qt_list_remove(&fiber->link);
    qt_list_push_back(&fiber->home->doomed, &fiber->link);
    fiber->home->care |= CARE_DOOMED;
}

void fiber_finalize(PyObject *self)
{
    Fiber *fiber = (Fiber *)self;
    if (fiber->state != FIBER_PARKED)
        return;
    if (home_can_unwind(fiber->home))
        fiber_unwind(fiber);
    else
        fiber_doom(fiber);
}
