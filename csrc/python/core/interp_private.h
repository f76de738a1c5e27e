/* CPython's private headers, for the interp*.c files alone. It must be included first. */
#ifndef QT_PYTHON_INTERP_PRIVATE_H
#define QT_PYTHON_INTERP_PRIVATE_H

#define Py_BUILD_CORE_MODULE
#include "python/core/interp.h"

/* They are not written for our warning flags. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wshadow"
#include <internal/pycore_frame.h>
#if PY_FROM(14)
#include <internal/pycore_interpframe.h>
#include <internal/pycore_pythonrun.h>
#endif
#include <internal/pycore_interp.h>
#include <internal/pycore_runtime.h>
#if PY_MINOR_VERSION == 14
#include <internal/pycore_optimizer.h>
#endif
#ifdef Py_GIL_DISABLED
#include <internal/pycore_ceval.h>
#include <internal/pycore_critical_section.h>
#include <internal/pycore_object.h>
#endif
#pragma GCC diagnostic pop

typedef struct _PyInterpreterFrame frame_t;

static inline frame_t **innermost_frame(PyThreadState *ts)
{
#if PY_FROM(13)
    return &ts->current_frame;
#else
    return &ts->cframe->current_frame;
#endif
}

/* Whether `frame` only marks where C called into the interpreter. */
static inline bool is_marker(const frame_t *frame)
{
#if PY_FROM(14)
    return frame->owner >= FRAME_OWNED_BY_INTERPRETER;
#elif PY_FROM(12)
    return frame->owner == FRAME_OWNED_BY_CSTACK;
#else
    (void)frame;
    return false;
#endif
}

/* Whether a parked frame is in the middle of an instruction that has called C code. `callee` is the
 * next frame in, or null. */
static inline bool is_in_c_call(const frame_t *frame, const frame_t *callee)
{
#if PY_FROM(14)
    return !is_marker(frame) && frame->stackpointer && (!callee || is_marker(callee));
#else
    (void)callee;
    return !is_marker(frame) && frame->stacktop < 0;
#endif
}

static inline PyCodeObject *code_of(frame_t *frame)
{
#if PY_FROM(13)
    return _PyFrame_GetCode(frame);
#else
    return frame->f_code;
#endif
}

/* A parked fiber's chain ends before the thread state's own frame, which may have been freed. */
static inline frame_t *end_of(const interp_fiber_t *fiber)
{
#if PY_FROM(15)
    return fiber->root ? fiber->root->base_frame : NULL;
#else
    (void)fiber;
    return NULL;
#endif
}

#define FOR_EACH_FRAME(frame, fiber)                                          \
    for (frame_t *frame = (fiber)->frame, *end = end_of(fiber); frame != end; \
         frame = frame->previous)

#if PY_FROM(14)
typedef _PyStackRef slot_t;

static inline PyObject *object_in(_PyStackRef slot)
{
    return PyStackRef_IsNull(slot) || PyStackRef_IsTaggedInt(slot)
               ? NULL
               : PyStackRef_AsPyObjectBorrow(slot);
}

static inline PyObject *owned(_PyStackRef slot)
{
    return slot.bits & Py_TAG_BITS ? NULL : object_in(slot);
}
#else
typedef PyObject *slot_t;

#define object_in(slot) ((PyObject *)(slot))
#define owned(slot) ((PyObject *)(slot))
#endif

#if PY_FROM(12)
#define function_of(frame) object_in((frame)->f_funcobj)
#else
#define function_of(frame) object_in((frame)->f_func)
#endif

static inline Py_ssize_t count_of(const interp_call_t *call)
{
    return (Py_ssize_t)(call->arguments % sizeof(PyObject *));
}

static inline PyObject *const *arguments_of(const interp_call_t *call)
{
    return (PyObject *const *)(call->arguments - (uintptr_t)count_of(call));
}

/* If a frame is in the instruction that made `call`, the index of its first argument. Else 0. */
Py_ssize_t interp_find_arguments(frame_t *frame, const interp_call_t *call);

#if PY_FROM(15)
/* Stands in for the base frame of a thread state that may go before its fibers do. */
extern frame_t interp_lasting_base;
#endif

/* The instruction that a frame is in, if it calls or iterates over an object. */
typedef struct {
    enum {
        DOES_OTHER,
        DOES_CALL,      /* two slots for the callable, and one for each argument */
        DOES_STAR_CALL, /* the same two, a sequence and perhaps a dict */
        DOES_NEXT,      /* an iterator, and perhaps what is sent to it */
        DOES_UNPACK,    /* an iterable */
    } does;
    int operands;            /* how many slots at the top of the value stack it uses */
    int top;                 /* the index in `localsplus` just above those */
    int arguments, keywords; /* for DOES_CALL: how many in all, and how many of those are named */
} instruction_t;

/* For a frame that is_in_c_call. Runs no Python code and raises nothing. */
instruction_t interp_instruction(frame_t *frame);

int interp_watch_monitoring(void);
void interp_guard_frame_getters(void);
int interp_init_watches(void);

/* Around what may free the JIT's code in mid-switch. Any deallocation may go on to those that were
 * deferred, which run code. And near the end of a stack it is deferred itself, which CPython 3.15
 * does not expect of that code. */
typedef struct {
    interp_room_t room;
    PyObject *deferred;
} interp_aside_t;

interp_aside_t interp_begin_freeing(PyThreadState *ts);
void interp_end_freeing(PyThreadState *ts, interp_aside_t aside);

#ifdef Py_GIL_DISABLED
/* Makes a frame that will never run, with its first `slots`, depend on no thread state. */
void interp_detach_frame(frame_t *frame, Py_ssize_t slots);

/* Frame objects that own copies of a chain of frames, or None. */
PyObject *interp_copy_frames(frame_t *frame);
#endif

#endif
