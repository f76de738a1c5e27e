/* A parked fiber's frames: reading them, what they own, and keeping their code up to date. */
#include "python/core/interp_private.h"

#include <opcode.h>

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

#if PY_FROM(12)
void interp_guard_frame_getters(void)
{
}
#else
/* CPython 3.11 collects inside an allocation. These two getters allocate while they point into a
 * frame, so a pass that ends the frame's fiber would leave them pointing into a free stack. */

static PyObject *get_with_no_pass(PyObject *frame, void *original)
{
    const PyGetSetDef *definition = original;
    int collecting = PyGC_Disable();
    PyObject *result = definition->get(frame, definition->closure);
    if (collecting)
        PyGC_Enable();
    return result;
}

void interp_guard_frame_getters(void)
{
    static const char *const names[] = {"f_back", "f_locals"};
    static PyGetSetDef guarded[2];
    for (size_t i = 0; i < Py_ARRAY_LENGTH(names); i++) {
        PyGetSetDescrObject *descriptor =
            (void *)PyDict_GetItemString(PyFrame_Type.tp_dict, names[i]);
        if (!descriptor || !Py_IS_TYPE(descriptor, &PyGetSetDescr_Type) || guarded[i].get)
            continue;
        guarded[i] = *descriptor->d_getset; /* neither has a setter */
        guarded[i].get = get_with_no_pass;
        guarded[i].closure = descriptor->d_getset;
        descriptor->d_getset = &guarded[i];
    }
}
#endif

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

/* A parked fiber's chain ends before the thread state's own frame, which may have been freed. */
static frame_t *end_of(const interp_fiber_t *fiber)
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

void interp_orphan(interp_fiber_t *fiber)
{
#if PY_FROM(15)
    frame_t **link = &fiber->frame;
    while (*link != end_of(fiber))
        link = &(*link)->previous;
    *link = fiber->root->base_frame = &interp_lasting_base;
#else
    (void)fiber;
#endif
}

/* What frames own.
 *
 * A frame always owns its locals. In the middle of an instruction it may have given away any slot
 * of its value stack, so those count only in two cases: it has called another Python frame
 * directly, or it has called the very function that parked the fiber. */

#if PY_FROM(14)
static PyObject *object_in(_PyStackRef slot)
{
    return PyStackRef_IsNull(slot) || PyStackRef_IsTaggedInt(slot)
               ? NULL
               : PyStackRef_AsPyObjectBorrow(slot);
}

static PyObject *owned(_PyStackRef slot)
{
    return slot.bits & Py_TAG_BITS ? NULL : object_in(slot);
}
#else
#define object_in(slot) ((PyObject *)(slot))
#define owned(slot) ((PyObject *)(slot))
#endif

/* Whether the two slots under a call's arguments show `function` being called, with no wrapper. */
static bool calls_directly(PyObject *first, PyObject *second, PyCFunction function)
{
    if (first && second)
        return Py_IS_TYPE(first, &PyMethodDescr_Type) &&
               ((PyMethodDescrObject *)first)->d_method->ml_meth == function;
    PyObject *callable = PY_FROM(13) ? first : second;
    return callable && PyCFunction_Check(callable) &&
           PyCFunction_GET_FUNCTION(callable) == function;
}

static Py_ssize_t count_of(const interp_call_t *call)
{
    return (Py_ssize_t)(call->arguments % sizeof(PyObject *));
}

/* If a frame is in the instruction that made `call`, the index of its first argument. Else 0. */
static Py_ssize_t find_arguments(frame_t *frame, const interp_call_t *call)
{
    Py_ssize_t nargs = count_of(call);
    PyObject *const *args = (PyObject *const *)(call->arguments - (uintptr_t)nargs);
    PyCodeObject *code = code_of(frame);
    if (!call->function || _PyFrame_IsIncomplete(frame))
        return 0;
    /* A wrapper that passes on the caller's slots would have added or dropped some. */
    const uint8_t *instruction = (uint8_t *)(_PyCode_CODE(code) + _PyInterpreterFrame_LASTI(frame));
    if (instruction[1] != nargs)
        return 0;
#if PY_FROM(14)
    uint8_t opcode = instruction[0];
    if (!frame->stackpointer ||
        (opcode != CALL && opcode != INSTRUMENTED_CALL && opcode != CALL_NON_PY_GENERAL &&
         opcode != CALL_BUILTIN_FAST_WITH_KEYWORDS &&
         opcode != CALL_METHOD_DESCRIPTOR_FAST_WITH_KEYWORDS))
        return 0;
    Py_ssize_t first = frame->stackpointer - frame->localsplus - nargs;
#else
    /* Only a call instruction passes slots of the value stack. */
    Py_ssize_t first =
        (Py_ssize_t)(((uintptr_t)args - (uintptr_t)frame->localsplus) / sizeof(PyObject *));
#endif
    if (first < code->co_nlocalsplus + 2 ||
        first + nargs > code->co_nlocalsplus + code->co_stacksize)
        return 0;
    for (Py_ssize_t i = 0; i < nargs; i++)
        if (object_in(frame->localsplus[first + i]) != args[i])
            return 0;
    PyObject *under[] = {object_in(frame->localsplus[first - 2]),
                         object_in(frame->localsplus[first - 1])};
    return calls_directly(under[0], under[1], call->function) ? first : 0;
}

/* `callee` is null for the innermost frame. */
static int traverse_slots(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee,
                          visitproc visit, void *arg)
{
    /* Read before any slot is visited, since interp_discard frees what they hold. */
    Py_ssize_t first = callee ? 0 : find_arguments(frame, &fiber->call);
#if PY_FROM(14)
    bool settled = callee && !is_marker(callee) && frame->stackpointer;
    Py_ssize_t count = settled ? frame->stackpointer - frame->localsplus : 0;
#else
    Py_ssize_t count = frame->stacktop; /* -1 unless it is settled */
#endif
    count = first ? first + count_of(&fiber->call) : Py_MAX(count, code_of(frame)->co_nlocalsplus);

    /* A wrapper may lend the slot under the arguments, and up to 3.12 the callable is there. */
    bool lent = !PY_FROM(13) && first && !object_in(frame->localsplus[first - 2]);
    for (Py_ssize_t i = 0; i < count; i++)
        if (!lent || i != first - 1)
            Py_VISIT(owned(frame->localsplus[i]));
    return 0;
}

int interp_traverse(const interp_fiber_t *fiber, visitproc visit, void *arg)
{
    if (Py_Version < 0x030B0100) /* which leaves a frame in the chain while it clears it */
        return 0;
    Py_VISIT(fiber->root->exc_state.exc_value);
    frame_t *callee = NULL;
    FOR_EACH_FRAME (frame, fiber) {
        if (frame->owner == FRAME_OWNED_BY_THREAD) { /* a generator shows its own */
            Py_VISIT(frame->frame_obj);
            Py_VISIT(frame->f_locals);
            int status = traverse_slots(fiber, frame, callee, visit, arg);
            if (status)
                return status;
#if PY_FROM(12)
            Py_VISIT(owned(frame->f_funcobj));
#else
            Py_VISIT(frame->f_func);
#endif
#if PY_FROM(13)
            Py_VISIT(owned(frame->f_executable));
#else
            Py_VISIT(frame->f_code);
#endif
        }
        callee = frame;
    }
    return 0;
}

bool interp_frames_are_shared(const interp_fiber_t *fiber)
{
    FOR_EACH_FRAME (frame, fiber)
        if (!is_marker(frame) && (frame->owner != FRAME_OWNED_BY_THREAD ||
                                  (frame->frame_obj && Py_REFCNT(frame->frame_obj) > 1)))
            return true;
    return false;
}

static int drop(PyObject *reference, void *Py_UNUSED(arg))
{
    Py_DECREF(reference);
    return 0;
}

/* A frame object may outlive this call, since CPython can defer its deallocation. */
static void drop_frame_object(frame_t *frame)
{
    PyFrameObject *view = frame->frame_obj;
    if (!view)
        return;
    view->f_frame = (frame_t *)(void *)view->_f_frame_data;
    view->f_frame->owner = FRAME_OWNED_BY_THREAD; /* so it owns nothing in there */
    Py_CLEAR(frame->frame_obj);
}

void interp_discard(interp_fiber_t *fiber)
{
    /* These go first, so that no finalizer can reach the frames through them. */
    FOR_EACH_FRAME (frame, fiber)
        if (!is_marker(frame))
            drop_frame_object(frame);
    interp_traverse(fiber, drop, NULL);
    fiber->frame = NULL;

    PyObjectArenaAllocator allocator;
    PyObject_GetArenaAllocator(&allocator);
    for (_PyStackChunk *chunk; (chunk = fiber->chunk)->previous;) { /* the first is the fiber's */
        fiber->chunk = chunk->previous;
        allocator.free(allocator.ctx, chunk, chunk->size);
    }
#if PY_FROM(14)
    fiber->executor = NULL;
#elif PY_FROM(13)
    Py_CLEAR(fiber->executor);
#endif
}

/* Monitoring. */

#if PY_FROM(12)
const uintptr_t *interp_monitoring_version;
uintptr_t interp_monitoring_version_seen;
static PyObject *restart_events;
static frame_t *stand_ins; /* a chain of frames that hold nothing but stale code */

void interp_note_stale_code(const interp_fiber_t *fiber)
{
    FOR_EACH_FRAME (frame, fiber) {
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

int interp_watch_monitoring(void)
{
    PyInterpreterState *interp = PyInterpreterState_Get();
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
    (void)fiber;
}

void interp_update_stale_code(void)
{
}

int interp_watch_monitoring(void)
{
    return 0;
}
#endif
