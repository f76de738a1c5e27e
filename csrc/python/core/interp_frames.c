/* A parked fiber's frames: reading them, and what they own. */
#include "python/core/interp_private.h"

#include <opcode.h>

PyObject *interp_frame_object(PyThreadState *owner, const interp_fiber_t *fiber, bool foreign)
{
    frame_t *innermost = owner ? *innermost_frame(owner) : fiber->frame;
#ifdef Py_GIL_DISABLED
    if (foreign)
        return interp_copy_frames(innermost);
#endif
    (void)foreign;
    /* Only the thread's own frames can be asked for, so lend it these. No finalizer may see that.
     */
    PyThreadState *ts = PyThreadState_Get();
    bool paused = interp_pause_collector();
    frame_t *own = *innermost_frame(ts);
    *innermost_frame(ts) = innermost;
    PyFrameObject *found = PyThreadState_GetFrame(ts);
    *innermost_frame(ts) = own;
    interp_resume_collector(paused);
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

/* What frames own.
 *
 * A frame always owns its locals. In the middle of an instruction it may have given away any slot
 * of its value stack, so those count only in two cases: it has called another Python frame
 * directly, or it has called the very function that parked the fiber. */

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

#if PY_FROM(13)
#define instruction_of(frame) (frame)->instr_ptr
#else
#define instruction_of(frame) (frame)->prev_instr
#endif

Py_ssize_t interp_find_arguments(frame_t *frame, const interp_call_t *call)
{
    Py_ssize_t nargs = count_of(call);
    PyObject *const *args = arguments_of(call);
    PyCodeObject *code = code_of(frame);
    if (!call->function || _PyFrame_IsIncomplete(frame))
        return 0;
    /* A wrapper that passes on the caller's slots would have added or dropped some. */
    const uint8_t *instruction = (uint8_t *)instruction_of(frame);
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

/* How many of a frame's slots are in use. `callee` is null for the innermost frame, and `first` is
 * what interp_find_arguments says of that. */
static Py_ssize_t count_slots(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee,
                              Py_ssize_t first)
{
#if PY_FROM(14)
    bool settled = callee && !is_marker(callee) && frame->stackpointer;
    Py_ssize_t count = settled ? frame->stackpointer - frame->localsplus : 0;
#else
    Py_ssize_t count = frame->stacktop; /* -1 unless it is settled */
    (void)callee;
#endif
    return first ? first + count_of(&fiber->call) : Py_MAX(count, code_of(frame)->co_nlocalsplus);
}

static int traverse_slots(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee,
                          visitproc visit, void *arg)
{
    /* Read before any slot is visited, since interp_discard frees what they hold. */
    Py_ssize_t first = callee ? 0 : interp_find_arguments(frame, &fiber->call);
    Py_ssize_t count = count_slots(fiber, frame, callee, first);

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

void interp_orphan(interp_fiber_t *fiber)
{
#ifdef Py_GIL_DISABLED
    frame_t *callee = NULL;
    FOR_EACH_FRAME (frame, fiber) {
        Py_ssize_t first = callee ? 0 : interp_find_arguments(frame, &fiber->call);
        if (!callee && !first) /* so that nobody looks again at slots that are not kept */
            fiber->call = INTERP_NO_CALL;
        if (!is_marker(frame))
            interp_detach_frame(frame, count_slots(fiber, frame, callee, first));
        callee = frame;
    }
#endif
#if PY_FROM(15)
    frame_t **link = &fiber->frame;
    while (*link != end_of(fiber))
        link = &(*link)->previous;
    *link = fiber->root->base_frame = &interp_lasting_base;
#else
    (void)fiber;
#endif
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
