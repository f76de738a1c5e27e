/* A new fiber's interpreter state, its room for recursion, the JIT, and checking the layout. */
#include "python/core/interp_private.h"

size_t interp_jit_stack;

/* Room for recursion. */

#if PY_FROM(14)
size_t interp_room_offset;

/* CPython raises RecursionError below the soft limit, and defers deallocation for two margins above
 * it. Its usual two margins below the limit would leave a small stack nothing to work in. */
static interp_room_t room_in(char *base, size_t size)
{
    size_t reserve = Py_MIN((size - interp_jit_stack) / 4, 2 * _PyOS_STACK_MARGIN_BYTES);
    return (interp_room_t){.top = (uintptr_t)base + size,
                           .soft_limit = (uintptr_t)base + interp_jit_stack + reserve,
                           .hard_limit = (uintptr_t)base};
}
#else
#ifndef Py_C_RECURSION_LIMIT
#define Py_C_RECURSION_LIMIT C_RECURSION_LIMIT
#endif

/* These versions count levels and never look at the stack. Their limits suit the stack of an OS
 * thread, so another size gets fewer levels or more. docs/fibers.md has the recursions that this
 * covers. */
static interp_room_t room_in(char *Py_UNUSED(base), size_t size)
{
    enum { RESERVE = 12 << 10, BYTES_PER_LEVEL = PY_FROM(12) ? 680 : 960 };
    int levels = (int)((size - Py_MIN(size / 2, RESERVE)) / BYTES_PER_LEVEL);
#if PY_FROM(12)
    enum { BYTES_PER_EXTRA_LEVEL = 2048 };
    int extra = size > INTERP_THREAD_STACK
                    ? (int)((size - INTERP_THREAD_STACK) / BYTES_PER_EXTRA_LEVEL)
                    : 0;
    return (interp_room_t){.remaining = Py_MIN(levels, Py_C_RECURSION_LIMIT) + extra};
#else
    return (interp_room_t){.max_depth = size < INTERP_THREAD_STACK ? levels : 0};
#endif
}
#endif

#if !PY_FROM(12)
/* CPython 3.11 has one count for Python and C. A fiber that has less room than the limit is charged
 * the difference in advance. One that is deeper than the limit is let off the excess, since 50
 * levels too many are a fatal error. Both depend on the limit, so we have to see it change. */

static interp_fiber_t *(*running_in)(PyThreadState *ts);
static PyCFunctionObject *set_limit; /* sys.setrecursionlimit, or null if that is not the builtin */
static PyMethodDef *set_limit_original;

static void remove_bias(PyThreadState *ts, interp_fiber_t *fiber)
{
    ts->TS_REMAINING += fiber->bias;
    fiber->bias = 0;
}

static void each_running(void (*visit)(PyThreadState *ts, interp_fiber_t *fiber))
{
    PyThreadState *ts = PyInterpreterState_ThreadHead(PyInterpreterState_Get());
    for (interp_fiber_t *fiber; ts; ts = PyThreadState_Next(ts))
        if ((fiber = running_in(ts)))
            visit(ts, fiber);
}

static PyObject *set_limit_without_bias(PyObject *module, PyObject *limit)
{
    PyObject *number = PyNumber_Index(limit); /* first, since it may run code */
    if (!number)
        return NULL;
    each_running(remove_bias);
    PyObject *result = set_limit_original->ml_meth(module, number);
    each_running(interp_bias_recursion);
    Py_DECREF(number);
    return result;
}

/* For a thread state that counts just the fiber's own levels. */
void interp_bias_recursion(PyThreadState *ts, interp_fiber_t *fiber)
{
    int max_depth = fiber->room.max_depth;
    int charge = max_depth ? Py_MAX(0, ts->TS_LIMIT - max_depth) : 0;
    fiber->bias = Py_MIN(charge, ts->TS_REMAINING);
    ts->TS_REMAINING -= fiber->bias;
    if (set_limit && !set_limit_original) {
        static PyMethodDef wrapper;
        wrapper = *(set_limit_original = set_limit->m_ml);
        wrapper.ml_meth = set_limit_without_bias;
        set_limit->m_ml = &wrapper; /* in place, so that every reference to it is covered */
    }
}

static void watch_limit(interp_fiber_t *(*running)(PyThreadState *ts))
{
    PyObject *function = PySys_GetObject("setrecursionlimit");
    running_in = running;
    if (function && PyCFunction_Check(function) && PyCFunction_GET_FLAGS(function) == METH_O)
        set_limit = (PyCFunctionObject *)Py_NewRef(function);
}
#else
#define watch_limit(running) ((void)(running))
#endif

interp_room_t interp_swap_room(PyThreadState *ts, interp_fiber_t *fiber, interp_room_t room)
{
    interp_save(ts, fiber);
    interp_room_t old = fiber->room;
    fiber->room = room;
    interp_restore(ts, fiber);
    return old;
}

void interp_ignore_stack_bounds(PyThreadState *ts)
{
#if PY_FROM(14)
    TS_ROOM(ts).soft_limit = TS_ROOM(ts).hard_limit = 2 * _PyOS_STACK_MARGIN_BYTES;
#else
    (void)ts;
#endif
}

/* A new fiber. */

#if PY_FROM(15)
frame_t interp_lasting_base;
#endif

void interp_begin(PyThreadState *ts, interp_fiber_t *fiber, interp_root_t *root, char *base,
                  size_t size, void *frames, size_t frames_size)
{
    _PyStackChunk *chunk = frames;
    chunk->previous = NULL;
    chunk->size = frames_size;
    chunk->top = 0;
    *root = (interp_root_t){0};
    fiber->root = root;
    fiber->chunk = chunk;
    fiber->top = chunk->data + 1; /* CPython frees a chunk when it pops a frame from slot 0 */
    fiber->limit = (PyObject **)(void *)((char *)frames + frames_size);
    fiber->exc_info = &root->exc_state;
    fiber->room = room_in(base, size);
#if PY_FROM(15)
    fiber->frame = root->base_frame =
        ts->_status.finalizing ? &interp_lasting_base : ts->base_frame;
#elif !PY_FROM(13)
    root->cframe.previous = &ts->root_cframe;
    fiber->cframe = &root->cframe;
#else
    (void)ts;
#endif
}

/* The JIT. */

interp_aside_t interp_begin_freeing(PyThreadState *ts)
{
    interp_aside_t aside = {0};
#if PY_FROM(14)
    aside = (interp_aside_t){TS_ROOM(ts), ts->delete_later};
    ts->delete_later = NULL;
#endif
    interp_ignore_stack_bounds(ts);
    return aside;
}

void interp_end_freeing(PyThreadState *ts, interp_aside_t aside)
{
#if PY_FROM(14)
    TS_ROOM(ts) = aside.room;
    ts->delete_later = aside.deferred;
#else
    (void)ts, (void)aside;
#endif
}

/* The reference outlasts the fiber's parking, until it leaves from other code. So a loop that
 * switches pays for it once. */
void interp_swap_held_executor(interp_fiber_t *fiber)
{
#if PY_MINOR_VERSION == 14
    /* One that has lost its references is waiting to be freed, whatever its count by then. */
    _PyExecutorObject *executor = (_PyExecutorObject *)fiber->executor;
    if (executor && Py_REFCNT(executor) == 0) {
        _PyExecutorObject **link = &PyInterpreterState_Get()->executor_deletion_list_head;
        while (*link && *link != executor)
            link = &(*link)->vm_data.links.next;
        if (*link)
            *link = executor->vm_data.links.next;
    }
#endif
#if PY_FROM(14)
    interp_aside_t aside = interp_begin_freeing(PyThreadState_Get());
    Py_XSETREF(fiber->held_executor, Py_XNewRef(fiber->executor));
    interp_end_freeing(PyThreadState_Get(), aside);
#else
    (void)fiber;
#endif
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

/* The interpreter as a whole. */

/* Patch releases have moved the private fields, so find them by what they hold. */
static bool find_stack_bounds(PyThreadState *ts)
{
#if PY_FROM(14)
    for (interp_room_offset = offsetof(PyThreadState, exc_state);
         interp_room_offset < sizeof(_PyThreadStateImpl); interp_room_offset += sizeof(void *)) {
        interp_room_t *bounds = &TS_ROOM(ts);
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

#ifdef Py_GIL_DISABLED
size_t interp_refs_offset;

/* It lies just before the thread's allocator, and so at a known distance from the thread's id. */
static bool find_c_stack_refs(PyThreadState *ts)
{
    enum { REFS = offsetof(_PyThreadStateImpl, c_stack_refs), SLACK = 128 };
    enum { DISTANCE = offsetof(_PyThreadStateImpl, brc.tid) - REFS };
    for (interp_refs_offset = REFS - SLACK; interp_refs_offset <= REFS + SLACK;
         interp_refs_offset += sizeof(void *))
        if (*(uintptr_t *)(void *)((char *)ts + interp_refs_offset + DISTANCE) == _Py_ThreadId())
            return true;
    return false;
}
#else
#define find_c_stack_refs(ts) true
#endif

/* Compares fields from all over the state with what the public API says of them. */
static bool layout_matches(PyThreadState *ts, PyObject *callbacks)
{
    if (ts->interp != PyInterpreterState_Get() || ts->interp->gc.callbacks != callbacks)
        return false;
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
    return find_stack_bounds(ts) && find_c_stack_refs(ts);
}

int interp_init(interp_fiber_t *(*running)(PyThreadState *ts))
{
    PyThreadState *ts = PyThreadState_Get();
    (void)PyThreadState_GetDict();
    PyObject *gc = PyImport_ImportModule("gc");
    PyObject *callbacks = gc ? PyObject_GetAttrString(gc, "callbacks") : NULL;
    Py_XDECREF(gc);
    if (!callbacks)
        return -1;
    bool matches = layout_matches(ts, callbacks);
    Py_DECREF(callbacks);
    if (!matches) {
        PyErr_Format(PyExc_ImportError,
                     "quickthreads was built for CPython " PY_VERSION
                     ", whose internals differ from "
                     "this one's (%s); reinstall it from source",
                     Py_GetVersion());
        return -1;
    }
#if PY_FROM(15)
    interp_lasting_base = *ts->base_frame;
#endif
    watch_limit(running);
    interp_guard_frame_getters();
    return allow_for_jit() < 0 || interp_init_watches() < 0 ? -1 : interp_watch_monitoring();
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
    return __atomic_load_n(&PyInterpreterState_Get()->gc.collecting, __ATOMIC_RELAXED);
}

PyObject *interp_garbage(void)
{
    return PyInterpreterState_Get()->gc.garbage;
}

PyObject *interp_collector_callbacks(void)
{
    return PyInterpreterState_Get()->gc.callbacks;
}

int interp_lead_after_fork(PyObject *function)
{
    PyObject **hooks = &PyInterpreterState_Get()->after_forkers_child;
    return *hooks || (*hooks = PyList_New(0)) ? PyList_Insert(*hooks, 0, function) : -1;
}

bool interp_is_new_awaitable(PyObject *self)
{
    PyGenObject *generator = (PyGenObject *)self;
    if (!(PyCoro_CheckExact(self) || PyGen_CheckExact(self)) ||
        generator->gi_frame_state != FRAME_CREATED)
        return false;
    return code_of((frame_t *)(void *)&generator->gi_iframe)->co_flags &
           (CO_COROUTINE | CO_ITERABLE_COROUTINE);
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

/* A trace function may swallow it. */
static int raise_now(void *exception)
{
    if (PyThreadState_Get()->tracing && Py_AddPendingCall(raise_now, exception) == 0)
        return 0;
    interp_put_error(exception);
    return -1;
}

/* Only the main thread runs signal handlers. Another can have been sent nothing but a class. */
void interp_raise_later(PyObject *exception)
{
    unsigned long ident = PyThread_get_thread_ident();
    if (ident == _PyRuntime.main_thread && Py_AddPendingCall(raise_now, exception) == 0)
        return;
    PyThreadState_SetAsyncExc(ident, (PyObject *)Py_TYPE(exception));
    Py_DECREF(exception);
}
