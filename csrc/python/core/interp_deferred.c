/* Frames in a free-threaded build.
 *
 * Their references to code, functions, classes and modules are deferred: they are in no count, and
 * the collector finds them only in thread states. And another OS thread cannot use a frame object
 * safely while its frame runs, so it is given a copy. */
#include "python/core/interp_private.h"

#ifdef Py_GIL_DISABLED

_Static_assert(INTERP_FROZEN == _PyGC_BITS_FROZEN, "the bit that gc.freeze sets");

void interp_thaw(PyObject *self)
{
    _PyObject_CLEAR_GC_BITS(self, _PyGC_BITS_FROZEN);
}

bool interp_dies_only_in_a_pass(PyObject *function)
{
    return _PyObject_HasDeferredRefcount(function) && !interp_is_finalizing();
}

static bool is_uncounted(_PyStackRef slot)
{
    return object_in(slot) && !owned(slot) && !_Py_IsImmortal(object_in(slot));
}

/* A borrowed reference has the same tag, but is backed by one that counts. */
static bool is_deferred(_PyStackRef slot)
{
    return is_uncounted(slot) && _PyObject_HasDeferredRefcount(object_in(slot));
}

/* CPython does not keep the function of a running frame, so one may have gone before we looked. */
static bool has_function(const frame_t *frame)
{
    PyObject *function = object_in(frame->f_funcobj);
    return function && PyFunction_Check(function) && PyObject_GC_IsTracked(function);
}

/* Only the collector knows which of its visits must pass over a deferred reference. The function
 * that asks it is not exported, but a frame object calls it. */
int interp_keep(PyObject *self, visitproc visit, void *arg)
{
    frame_t frame = {.f_executable = {.bits = (uintptr_t)self | Py_TAG_REFCNT},
                     .f_funcobj = PyStackRef_NULL,
                     .stackpointer = frame.localsplus,
                     .owner = FRAME_OWNED_BY_FRAME_OBJECT};
    PyFrameObject holder = {.ob_base = {.ob_type = &PyFrame_Type}, .f_frame = &frame};
    return PyFrame_Type.tp_traverse((PyObject *)&holder, visit, arg);
}

static int keep(_PyStackRef slot, visitproc visit, void *arg)
{
    if (!is_deferred(slot))
        return 0;
    PyObject *self = PyStackRef_AsPyObjectBorrow(slot);
    if (interp_is_finalizing()) /* the pass is about to make it an ordinary object */
        Py_INCREF(self);
    return interp_keep(self, visit, arg);
}

static int keep_function(frame_t *frame, visitproc visit, void *arg)
{
    return !is_marker(frame) && has_function(frame) ? keep(frame->f_funcobj, visit, arg) : 0;
}

int interp_keep_c_refs(const interp_fiber_t *fiber, visitproc visit, void *arg)
{
    int status = 0;
    for (_PyCStackRef *link = fiber->c_stack_refs; link; link = link->next)
        status |= keep(link->ref, visit, arg);
    return status;
}

int interp_keep_deferred(const interp_fiber_t *fiber, visitproc visit, void *arg)
{
    int status = interp_keep_c_refs(fiber, visit, arg);
    FOR_EACH_FRAME (frame, fiber) {
        if (is_marker(frame))
            continue;
        status |= keep(frame->f_executable, visit, arg) | keep_function(frame, visit, arg);
        _PyStackRef *top = frame->stackpointer;
        for (top = top ? top : _PyFrame_Stackbase(frame); top != frame->localsplus;)
            status |= keep(*--top, visit, arg);
    }
    return status;
}

int interp_keep_functions(uint64_t thread_id, visitproc visit, void *arg)
{
    int status = 0;
    PyThreadState *ts = PyInterpreterState_Get()->threads.head; /* the collector holds its lock */
    while (ts && ts->id != thread_id)
        ts = ts->next;
    for (frame_t *frame = ts ? ts->current_frame : NULL; frame; frame = frame->previous)
        status |= keep_function(frame, visit, arg);
    return status;
}

/* When the collector finds a generator unreachable, it gives every slot of its frame a counted
 * reference. But an instruction that is under way has copies of its operands in C variables, and
 * releases those, which still say that there is nothing to release. */
int interp_each_uncounted_operand(const interp_fiber_t *fiber, int (*visit)(void *slot, void *arg),
                                  void *arg)
{
    int status = 0;
    frame_t *callee = NULL;
    FOR_EACH_FRAME (frame, fiber) {
        if (frame->owner == FRAME_OWNED_BY_GENERATOR && is_in_c_call(frame, callee)) {
            _PyStackRef *top = frame->stackpointer;
            int operands = Py_MAX(interp_instruction(frame).operands, 1);
            /* A deferred one that is no operand could outlast the fiber, and with it the pin. */
            for (_PyStackRef *slot = _PyFrame_Stackbase(frame); slot < top; slot++)
                if (is_uncounted(*slot) && (top - slot <= operands || !is_deferred(*slot)))
                    status |= visit(slot, arg);
        }
        callee = frame;
    }
    return status;
}

void interp_uncount_operand(void *place)
{
    _PyStackRef *slot = place;
    PyObject *counted = owned(*slot);
    if (counted)
        slot->bits |= Py_TAG_REFCNT;
    Py_XDECREF(counted);
}

static void count_reference(_PyStackRef *slot)
{
    if (is_uncounted(*slot))
        *slot = PyStackRef_FromPyObjectSteal(Py_NewRef(PyStackRef_AsPyObjectBorrow(*slot)));
}

/* A thread's copy of the bytecode can be freed once that thread has gone. The first one never is.
 */
static void use_first_bytecode(frame_t *frame)
{
    frame->instr_ptr = _PyCode_CODE(code_of(frame)) + _PyInterpreterFrame_LASTI(frame);
    frame->tlbc_index = 0;
}

void interp_detach_frame(frame_t *frame, Py_ssize_t slots)
{
    use_first_bytecode(frame);
    count_reference(&frame->f_executable);
    if (has_function(frame))
        count_reference(&frame->f_funcobj);
    else
        frame->f_funcobj = PyStackRef_None;
    while (slots--)
        count_reference(&frame->localsplus[slots]);
}

/* Copies. */

static _PyStackRef duplicate(_PyStackRef slot)
{
    return object_in(slot) ? PyStackRef_FromPyObjectNew(object_in(slot)) : slot;
}

static PyFrameObject *copy_frame(frame_t *original)
{
    int locals = code_of(original)->co_nlocalsplus;
    PyFrameObject *copy =
        PyObject_GC_NewVar(PyFrameObject, &PyFrame_Type, locals + code_of(original)->co_stacksize);
    if (!copy)
        return NULL;
    memset(&copy->f_back, 0,
           offsetof(PyFrameObject, _f_frame_data) - offsetof(PyFrameObject, f_back));
    frame_t *frame = copy->f_frame = (frame_t *)(void *)copy->_f_frame_data;
    memcpy(frame, original, offsetof(frame_t, localsplus));
    use_first_bytecode(frame);
    frame->f_executable = duplicate(frame->f_executable);
    frame->f_funcobj = duplicate(frame->f_funcobj);
    Py_XINCREF(frame->f_locals);
    frame->previous = NULL;
    frame->frame_obj = NULL;
    frame->owner = FRAME_OWNED_BY_FRAME_OBJECT;
    frame->stackpointer = frame->localsplus + locals;
    while (locals--)
        frame->localsplus[locals] = duplicate(original->localsplus[locals]);
    PyObject_GC_Track(copy);
    return copy;
}

PyObject *interp_copy_frames(frame_t *frame)
{
    PyFrameObject *innermost = NULL, **link = &innermost;
    for (; frame; frame = frame->previous) {
        if (_PyFrame_IsIncomplete(frame) || !has_function(frame))
            continue;
        if (!(*link = copy_frame(frame))) {
            Py_XDECREF(innermost); /* all that it holds, the originals do too */
            return NULL;
        }
        link = &(*link)->f_back;
    }
    return innermost ? (PyObject *)innermost : Py_NewRef(Py_None);
}

#endif
