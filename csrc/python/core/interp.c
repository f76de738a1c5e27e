#define Py_BUILD_CORE_MODULE
#include "python/core/interp.h"

/* CPython's private headers are not written for our warning flags. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wshadow"
#if PY_FROM(14)
#include <internal/pycore_interpframe.h>
#include <internal/pycore_pythonrun.h>
#else
#include <internal/pycore_frame.h>
#endif
#include <internal/pycore_interp.h>
#pragma GCC diagnostic pop

typedef struct _PyInterpreterFrame frame_t;

/* Frames. */

static frame_t **innermost_frame(PyThreadState *ts)
{
#if PY_FROM(13)
    return &ts->current_frame;
#else
    return &ts->cframe->current_frame;
#endif
}

/* Whether `frame` only marks where C called into the interpreter. */
static bool is_marker(const frame_t *frame)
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

static PyCodeObject *code_of(frame_t *frame)
{
#if PY_FROM(13)
    return _PyFrame_GetCode(frame);
#else
    return frame->f_code;
#endif
}

PyObject *interp_frame_object(const interp_fiber_t *fiber)
{
    /* Only the thread's own frames can be asked for, so lend it these. No finalizer may see that.
     */
    PyThreadState *ts = PyThreadState_Get();
    int collecting = PyGC_Disable();
    frame_t *own = *innermost_frame(ts);
    *innermost_frame(ts) = fiber->frame;
    PyFrameObject *found = PyThreadState_GetFrame(ts);
    *innermost_frame(ts) = own;
    if (collecting)
        PyGC_Enable();
    return found ? (PyObject *)found : Py_NewRef(Py_None);
}

void interp_each_line(PyThreadState *ts, const interp_fiber_t *fiber,
                      void (*visit)(PyCodeObject *code, int line, void *arg), void *arg)
{
    for (frame_t *frame = ts ? *innermost_frame(ts) : fiber->frame; frame;
         frame = frame->previous) {
        if (is_marker(frame) || _PyFrame_IsIncomplete(frame))
            continue;
        int offset = _PyInterpreterFrame_LASTI(frame) * (int)sizeof(_Py_CODEUNIT);
        visit(code_of(frame), PyCode_Addr2Line(code_of(frame), offset), arg);
    }
}

void interp_orphan(interp_fiber_t *fiber)
{
#if PY_FROM(15)
    /* The outermost frame is the thread state's own base_frame. */
    frame_t **link = &fiber->frame;
    while (*link && (*link)->previous)
        link = &(*link)->previous;
    *link = NULL;
#else
    (void)fiber;
#endif
}

/* What the collector sees. */

#if PY_FROM(14)
static PyObject *owned(_PyStackRef slot)
{
    return slot.bits & Py_TAG_BITS ? NULL : PyStackRef_AsPyObjectBorrow(slot);
}

/* How many of a frame's slots, locals first, hold what they seem to. `callee` is null for the
 * innermost frame. In the middle of any other call to C, some may have been given away. */
static Py_ssize_t live_slots(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee)
{
    bool settled = callee ? !is_marker(callee) : fiber->args != NULL;
    return settled && frame->stackpointer ? frame->stackpointer - frame->localsplus : 0;
}
#else
static PyObject *owned(PyObject *slot)
{
    return slot;
}

/* Whether the two slots before `args` show a call straight to a built-in. A wrapper such as
 * functools.partial passes on the caller's slots too, but with a borrowed reference among them. */
static bool is_direct_call(PyObject *const *args)
{
    PyObject *first = args[-2], *second = args[-1];
    if (first && second)
        return Py_IS_TYPE(first, &PyMethodDescr_Type) && Py_IS_TYPE(second, PyDescr_TYPE(first));
    PyObject *function = PY_FROM(13) ? first : second;
    return function && PyCFunction_Check(function);
}

/* How many of a frame's slots, locals first, hold what they seem to. A frame that calls C does not
 * record that, but the arguments of the call that parked the fiber are its topmost slots. */
static Py_ssize_t live_slots(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee)
{
    PyObject **values = frame->localsplus + code_of(frame)->co_nlocalsplus;
    uintptr_t args = (uintptr_t)fiber->args;
    if (!callee && args >= (uintptr_t)(values + 2) &&
        args <= (uintptr_t)(values + code_of(frame)->co_stacksize) && is_direct_call(fiber->args))
        return fiber->args + fiber->nargs - frame->localsplus;
    return frame->stacktop;
}
#endif

/* A generator cannot be finalized while it runs, so it must look reachable until the fiber has been
 * unwound. The frames outside it hold it in their value stacks, or lend it from a local. */
static bool is_generator_inside(const interp_fiber_t *fiber, PyObject *item)
{
    if (!PyGen_Check(item) && !PyCoro_CheckExact(item) && !PyAsyncGen_CheckExact(item))
        return false;
    for (frame_t *frame = fiber->frame; frame; frame = frame->previous)
        if (frame == (void *)&((PyGenObject *)item)->gi_iframe)
            return true;
    return false;
}

int interp_traverse(const interp_fiber_t *fiber, visitproc visit, void *arg)
{
    if (Py_Version < 0x030B0100) /* which leaves a frame in the chain while it clears it */
        return 0;
    Py_VISIT(*fiber->handled);
    bool outside_generator = false;
    for (frame_t *frame = fiber->frame, *callee = NULL; frame;
         callee = frame, frame = frame->previous) {
        outside_generator |= frame->owner == FRAME_OWNED_BY_GENERATOR;
        if (frame->owner != FRAME_OWNED_BY_THREAD)
            continue;
        Py_VISIT(frame->frame_obj);
        Py_VISIT(frame->f_locals);
#if PY_FROM(12)
        Py_VISIT(owned(frame->f_funcobj));
#else
        Py_VISIT(frame->f_func);
#endif
        Py_ssize_t slots = outside_generator ? 0 : live_slots(fiber, frame, callee);
        slots = Py_MAX(slots, code_of(frame)->co_nlocalsplus);
        for (Py_ssize_t i = 0; i < slots; i++) {
            PyObject *item = owned(frame->localsplus[i]);
            if (item && !(outside_generator && is_generator_inside(fiber, item)))
                Py_VISIT(item);
        }
    }
    return 0;
}

bool interp_can_discard(const interp_fiber_t *fiber)
{
    for (frame_t *frame = fiber->frame; frame; frame = frame->previous)
        if (!is_marker(frame) && (frame->owner != FRAME_OWNED_BY_THREAD ||
                                  (frame->frame_obj && Py_REFCNT(frame->frame_obj) > 1)))
            return false;
    return true;
}

static int drop(PyObject *reference, void *Py_UNUSED(arg))
{
    Py_DECREF(reference);
    return 0;
}

void interp_discard(interp_fiber_t *fiber)
{
    /* These go first, so that no finalizer can reach the frames through them. */
    for (frame_t *frame = fiber->frame; frame; frame = frame->previous)
        if (!is_marker(frame))
            Py_CLEAR(frame->frame_obj);
    interp_traverse(fiber, drop, NULL);
    fiber->frame = NULL;
}

/* A new fiber. */

size_t interp_jit_stack;

#if PY_FROM(14)
size_t interp_bounds_offset;

/* CPython raises RecursionError below the soft limit, and defers deallocation for two margins above
 * it. Its usual two margins below the limit would leave a small stack nothing to work in. */
static void limit_recursion(interp_fiber_t *fiber, interp_saved_t *state, char *base, size_t size)
{
    size_t reserve = Py_MIN((size - interp_jit_stack) / 4, 2 * _PyOS_STACK_MARGIN_BYTES);
    (void)fiber;
    state->bounds.top = (uintptr_t)base + size;
    state->bounds.soft_limit = (uintptr_t)base + interp_jit_stack + reserve;
    state->bounds.hard_limit = (uintptr_t)base;
}
#else
/* These versions count levels and never look at the stack. Their limits suit the stack of an OS
 * thread, so a smaller one gets fewer levels. docs/fibers.md has the recursions that this covers.
 */
static int levels_for(size_t size)
{
    enum { THREAD_STACK = 8 << 20, RESERVE = 12 << 10, BYTES_PER_LEVEL = PY_FROM(12) ? 680 : 960 };
    return size < THREAD_STACK ? (int)((size - Py_MIN(size / 2, RESERVE)) / BYTES_PER_LEVEL) : 0;
}

static void limit_recursion(interp_fiber_t *fiber, interp_saved_t *state, char *base, size_t size)
{
    int levels = levels_for(size);
    (void)fiber, (void)state, (void)base;
#if PY_FROM(12)
#ifndef Py_C_RECURSION_LIMIT
#define Py_C_RECURSION_LIMIT C_RECURSION_LIMIT
#endif
    state->c_remaining = levels ? Py_MIN(levels, Py_C_RECURSION_LIMIT) : Py_C_RECURSION_LIMIT;
#else
    fiber->max_depth = levels;
    fiber->handicap = 0;
#endif
}
#endif

void interp_begin(PyThreadState *ts, interp_fiber_t *fiber, interp_root_t *root, char *base,
                  size_t size, void *frames, size_t frames_size)
{
    _PyStackChunk *chunk = frames;
    chunk->previous = NULL;
    chunk->size = frames_size;
    chunk->top = 0;
    *root = (interp_root_t){0};
    fiber->handled = &root->exc_state.exc_value;
    interp_saved_t state = {
        .chunk = chunk,
        /* CPython frees a chunk when it pops a frame that starts in the first slot. */
        .top = chunk->data + 1,
        .limit = (PyObject **)(void *)((char *)frames + frames_size),
        .exc_info = &root->exc_state,
        .event = PY_FROM(12) ? -1 : 0,
    };
#if PY_FROM(15)
    fiber->frame = ts->base_frame;
#elif PY_FROM(13)
    fiber->frame = NULL;
#else
    root->cframe.previous = &ts->root_cframe;
    state.cframe = &root->cframe;
#endif
    limit_recursion(fiber, &state, base, size);
    interp_restore(ts, fiber, &state);
}

void interp_ignore_stack_bounds(PyThreadState *ts)
{
#if PY_FROM(14)
    interp_bounds(ts)->soft_limit = interp_bounds(ts)->hard_limit = 2 * _PyOS_STACK_MARGIN_BYTES;
#else
    (void)ts;
#endif
}

void interp_disown_frames(PyThreadState *ts, void *frames)
{
    _PyStackChunk **link = &ts->datastack_chunk;
    while (*link && *link != frames)
        link = &(*link)->previous;
    *link = NULL;
}

/* Monitoring. */

#if PY_FROM(12)
const uintptr_t *interp_monitoring_version;
uintptr_t interp_monitoring_version_seen;
static PyObject *restart_events;
static frame_t *stand_ins; /* a chain of frames that hold nothing but stale code */

void interp_note_stale_code(const interp_fiber_t *fiber)
{
    for (frame_t *frame = fiber->frame; frame; frame = frame->previous) {
        if (is_marker(frame))
            continue;
        /* Code that is current is needed too: the update below starts a new version. */
        frame_t *copy = PyMem_Malloc(sizeof *copy);
        if (!copy)
            return; /* the rest catch up at their next call or resumption */
        *copy = *frame;
        copy->previous = stand_ins;
        stand_ins = copy;
    }
}

/* The function that rewrites one code object is not exported. restart_events runs it on every frame
 * that it can see, without running Python code. Its other effect, that tools get once more an event
 * which they had disabled, is one that any tool may cause for the others. */
void interp_update_stale_code(void)
{
    bool stale = false;
    frame_t **end = &stand_ins;
    for (; *end; end = &(*end)->previous)
        stale |= code_of(*end)->_co_instrumentation_version != *interp_monitoring_version;

    PyThreadState *ts = PyThreadState_Get();
    frame_t *own = *end = *innermost_frame(ts);
    if (stale) {
        PyObject *type, *value, *traceback;
        PyErr_Fetch(&type, &value, &traceback);
        *innermost_frame(ts) = stand_ins;
        Py_XDECREF(
            PyCFunction_GET_FUNCTION(restart_events)(PyCFunction_GET_SELF(restart_events), NULL));
        *innermost_frame(ts) = own;
        PyErr_Restore(type, value, traceback);
    }
    for (frame_t *next; stand_ins != own; stand_ins = next) {
        next = stand_ins->previous;
        PyMem_Free(stand_ins);
    }
    stand_ins = NULL;
    interp_monitoring_version_seen = *interp_monitoring_version;
}

static int watch_monitoring(PyInterpreterState *interp)
{
#if PY_FROM(13)
    interp_monitoring_version = &interp->ceval.instrumentation_version;
#else
    interp_monitoring_version = &interp->monitoring_version;
#endif
    interp_monitoring_version_seen = *interp_monitoring_version;
    PyObject *monitoring = PySys_GetObject("monitoring");
    restart_events = monitoring ? PyObject_GetAttrString(monitoring, "restart_events") : NULL;
    if (restart_events && PyCFunction_Check(restart_events) &&
        PyCFunction_GET_FLAGS(restart_events) == METH_NOARGS)
        return 0;
    PyErr_SetString(PyExc_ImportError, "quickthreads needs the real sys.monitoring.restart_events");
    return -1;
}
#else
void interp_note_stale_code(const interp_fiber_t *fiber)
{
    (void)fiber, (void)is_marker;
}

void interp_update_stale_code(void)
{
}

static int watch_monitoring(PyInterpreterState *interp)
{
    (void)interp;
    return 0;
}
#endif

/* The interpreter as a whole. */

/* Patch releases have moved the private fields, so find them by what they hold. */
static bool find_stack_bounds(PyThreadState *ts)
{
#if PY_FROM(14)
    for (interp_bounds_offset = offsetof(PyThreadState, exc_state);
         interp_bounds_offset < sizeof(_PyThreadStateImpl);
         interp_bounds_offset += sizeof(void *)) {
        interp_bounds_t *bounds = interp_bounds(ts);
        if (bounds->hard_limit && bounds->top > bounds->soft_limit &&
            bounds->soft_limit - bounds->hard_limit == _PyOS_STACK_MARGIN_BYTES)
            return true;
    }
    return false;
#else
    (void)ts;
    return true;
#endif
}

/* Compares fields from all over the thread state with what the public API says of them. */
static bool layout_matches(PyThreadState *ts)
{
    if (Py_Version >> 16 != PY_VERSION_HEX >> 16 || ts->id != PyThreadState_GetID(ts) ||
        ts->thread_id != PyThread_get_thread_ident() || ts->dict != PyThreadState_GetDict() ||
        ts->TS_LIMIT != Py_GetRecursionLimit())
        return false;
    if (ts->datastack_chunk &&
        (char *)ts->datastack_limit != (char *)ts->datastack_chunk + ts->datastack_chunk->size)
        return false;
    frame_t *frame = *innermost_frame(ts);
    if (frame && !is_marker(frame) && frame->f_globals != PyEval_GetGlobals())
        return false;
    return find_stack_bounds(ts);
}

/* Compiling a loop takes about 120 KiB of stack on 3.14, and 25 KiB on 3.15. */
static int allow_for_jit(void)
{
    PyObject *jit = PY_FROM(14) ? PySys_GetObject("_jit") : NULL;
    PyObject *enabled = jit ? PyObject_CallMethod(jit, "is_enabled", NULL) : Py_NewRef(Py_False);
    if (!enabled)
        return -1;
    if (enabled == Py_True)
        interp_jit_stack = (size_t)(PY_FROM(15) ? 64 : 192) << 10;
    Py_DECREF(enabled);
    return 0;
}

int interp_init(void)
{
    PyThreadState *ts = PyThreadState_Get();
    (void)PyThreadState_GetDict();
    if (!layout_matches(ts)) {
        PyErr_Format(PyExc_ImportError,
                     "quickthreads was built for CPython " PY_VERSION
                     ", whose internals differ from "
                     "this one's (%s); reinstall it from source",
                     Py_GetVersion());
        return -1;
    }
    return allow_for_jit() < 0 ? -1 : watch_monitoring(ts->interp);
}

bool interp_is_finalizing(void)
{
#if PY_FROM(13)
    return Py_IsFinalizing();
#else
    return _Py_IsFinalizing();
#endif
}

bool interp_is_collecting(void)
{
    return PyInterpreterState_Get()->gc.collecting;
}

PyObject *interp_take_error(void)
{
#if PY_FROM(12)
    return PyErr_GetRaisedException();
#else
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    if (!type)
        return NULL;
    PyErr_NormalizeException(&type, &value, &traceback);
    if (traceback)
        PyException_SetTraceback(value, traceback);
    Py_DECREF(type);
    Py_XDECREF(traceback);
    return value;
#endif
}

void interp_put_error(PyObject *exception)
{
#if PY_FROM(12)
    PyErr_SetRaisedException(exception);
#else
    if (exception)
        PyErr_Restore(Py_NewRef(Py_TYPE(exception)), exception,
                      PyException_GetTraceback(exception));
    else
        PyErr_Clear();
#endif
}
