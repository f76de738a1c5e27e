/* The state inside CPython that belongs to a fiber.
 *
 * All knowledge of the interpreter's internals is in this file and interp.c, behind operations that
 * read the same on every version. */
#ifndef QT_PYTHON_INTERP_H
#define QT_PYTHON_INTERP_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>

#if PY_VERSION_HEX < 0x030B0000 || PY_VERSION_HEX >= 0x03100000 || defined(Py_GIL_DISABLED)
#error "quickthreads supports CPython 3.11 to 3.15, with the GIL"
#endif

#define PY_FROM(minor) (PY_MINOR_VERSION >= (minor))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* The stack that CPython's JIT compiler may take at any loop, with no check. 0 if it is off. */
extern size_t interp_jit_stack;

/* The least stack that the interpreter is run on, and the least for a mere helper. */
#define INTERP_MIN_STACK (((size_t)64 << 10) + interp_jit_stack)
#define INTERP_HELPER_STACK (((size_t)32 << 10) + interp_jit_stack)

/* What others need to see of a fiber. It lives in the fiber object. */
typedef struct {
    struct _PyInterpreterFrame *frame; /* while parked: the innermost frame */
    PyObject *context;                 /* unless running: its contextvars, or null for none yet */
    PyObject *const *args;             /* while parked: the arguments of the call that parked it, */
    int nargs;                         /*   or null if that was not a vectorcall of ours */
    PyObject **handled; /* where the exception that it is handling is, outside any generator */
#if !PY_FROM(12)
    int max_depth; /* the levels of recursion that the stack has room for, or 0 for any number */
    int handicap;  /* while running: levels charged in advance, to enforce max_depth */
#endif
} interp_fiber_t;

#if PY_FROM(14)
typedef struct {
    uintptr_t top, soft_limit, hard_limit;
} interp_bounds_t;

extern size_t interp_bounds_offset;

static inline interp_bounds_t *interp_bounds(PyThreadState *ts)
{
    return (interp_bounds_t *)(void *)((char *)ts + interp_bounds_offset);
}
#endif

/* The rest, which a parked fiber keeps on its own stack.
 *
 * The list of objects whose deallocation is deferred stays with the OS thread on purpose: whichever
 * fiber next has room empties it. */
typedef struct {
    _PyStackChunk *chunk;
    PyObject **top;
    PyObject **limit;
    _PyErr_StackItem *exc_info;
    int headroom;
    int tracing;
    int event;
    int depth; /* not the levels remaining, so that a new recursion limit reaches parked fibers */
#if !PY_FROM(13)
    _PyCFrame *cframe;
    int trash_nesting;
#else
    uintptr_t critical_section;
    PyObject *executor;
#endif
#if PY_FROM(14)
    interp_bounds_t bounds;
#elif PY_FROM(12)
    int c_remaining;
#endif
} interp_saved_t;

/* Where the chains of a fiber's state end. It must outlive the fiber's frames. */
typedef struct {
    _PyErr_StackItem exc_state;
#if !PY_FROM(13)
    _PyCFrame cframe;
#endif
} interp_root_t;

#if !PY_FROM(12)
#define TS_LIMIT recursion_limit
#define TS_REMAINING recursion_remaining
#define TS_EVENT tracing_what
#define TS_TRASH_NESTING trash_delete_nesting
#else
#define TS_LIMIT py_recursion_limit
#define TS_REMAINING py_recursion_remaining
#define TS_EVENT what_event
#define TS_TRASH_NESTING trash.delete_nesting
#endif
#if PY_FROM(14)
#define TS_EXECUTOR current_executor
#else
#define TS_EXECUTOR previous_executor
#endif

/* Takes the running fiber's state out of the thread. No Python code may run until interp_restore or
 * interp_begin puts another's in. */
static inline void interp_save(PyThreadState *ts, interp_fiber_t *fiber, interp_saved_t *saved)
{
    fiber->context = ts->context;
    saved->chunk = ts->datastack_chunk;
    saved->top = ts->datastack_top;
    saved->limit = ts->datastack_limit;
    saved->exc_info = ts->exc_info;
    saved->headroom = ts->recursion_headroom;
    saved->tracing = ts->tracing;
    saved->event = ts->TS_EVENT;
    saved->depth = ts->TS_LIMIT - ts->TS_REMAINING;
#if !PY_FROM(12)
    saved->depth -= fiber->handicap;
#endif
#if !PY_FROM(13)
    fiber->frame = ts->cframe->current_frame;
    saved->cframe = ts->cframe;
    saved->trash_nesting = ts->TS_TRASH_NESTING;
#else
    fiber->frame = ts->current_frame;
    saved->critical_section = ts->critical_section;
    saved->executor = ts->TS_EXECUTOR;
#endif
#if PY_FROM(14)
    saved->bounds = *interp_bounds(ts);
#elif PY_FROM(12)
    saved->c_remaining = ts->c_recursion_remaining;
#endif
}

static inline void interp_restore(PyThreadState *ts, interp_fiber_t *fiber,
                                  const interp_saved_t *saved)
{
    ts->context = fiber->context;
    ts->context_ver++; /* each ContextVar caches its value under this number */
    fiber->context = NULL;
    ts->datastack_chunk = saved->chunk;
    ts->datastack_top = saved->top;
    ts->datastack_limit = saved->limit;
    ts->exc_info = saved->exc_info;
    ts->recursion_headroom = saved->headroom;
    ts->tracing = saved->tracing;
    ts->TS_EVENT = saved->event;
    ts->TS_REMAINING = ts->TS_LIMIT - saved->depth;
#if !PY_FROM(12)
    if (unlikely(fiber->max_depth)) {
        fiber->handicap = Py_MAX(0, ts->TS_LIMIT - fiber->max_depth);
        ts->TS_REMAINING -= fiber->handicap;
    }
    /* Tracing may have started or stopped while this fiber was parked. */
    saved->cframe->use_tracing =
        (ts->c_tracefunc || ts->c_profilefunc) && !saved->tracing ? 255 : 0;
#endif
#if !PY_FROM(13)
    ts->cframe = saved->cframe;
    ts->TS_TRASH_NESTING = saved->trash_nesting;
#else
    ts->current_frame = fiber->frame;
    ts->critical_section = saved->critical_section;
    ts->TS_EXECUTOR = saved->executor;
#endif
#if PY_FROM(14)
    *interp_bounds(ts) = saved->bounds;
#elif PY_FROM(12)
    ts->c_recursion_remaining = saved->c_remaining;
#endif
#if PY_FROM(15)
    ts->last_profiled_frame = NULL; /* a sampling profiler's cache of the frame chain */
#endif
}

/* Gives the thread the state of a new fiber, which runs on `size` bytes of C stack at `base`.
 * Its first Python frames go in `frames`, which stay the caller's to free. */
void interp_begin(PyThreadState *ts, interp_fiber_t *fiber, interp_root_t *root, char *base,
                  size_t size, void *frames, size_t frames_size);

/* Takes out the state of a fiber whose frames have all returned. */
static inline void interp_end(PyThreadState *ts, interp_fiber_t *fiber)
{
    fiber->context = ts->context;
    fiber->frame = NULL;
    Py_CLEAR(ts->exc_info->exc_value); /* None, if anything */
}

/* For code that may move between stacks without telling us. */
void interp_ignore_stack_bounds(PyThreadState *ts);

/* The thread is being deleted with a fiber's state in it. Keeps CPython from freeing `frames`. */
void interp_disown_frames(PyThreadState *ts, void *frames);

/* Drops the thread's dict and threading.local data, which CPython clears only once. */
static inline void interp_clear_locals(PyThreadState *ts)
{
#if PY_FROM(13)
    Py_CLEAR(ts->threading_local_key);
    Py_CLEAR(ts->threading_local_sentinel);
#endif
    Py_CLEAR(ts->dict);
}

/* A parked fiber will outlive its thread. Cuts its frames loose from the thread state. */
void interp_orphan(interp_fiber_t *fiber);

/* For a fiber that will never run again: whether nothing points into its frames, and dropping the
 * references that they are known to own. */
bool interp_can_discard(const interp_fiber_t *fiber);
void interp_discard(interp_fiber_t *fiber);

/* Where the running fiber's contextvars are, and how to replace them. Steals `context`. */
static inline PyObject *interp_context(PyThreadState *ts)
{
    return ts->context;
}

static inline void interp_set_context(PyThreadState *ts, PyObject *context)
{
    ts->context_ver++;
    Py_XSETREF(ts->context, context);
}

/* The frame object of a parked fiber's innermost frame, or None. */
PyObject *interp_frame_object(const interp_fiber_t *fiber);

/* Visits each frame, innermost first, of `ts`, or if that is null of a parked fiber. Only reads, so
 * it may be called from a signal handler. */
void interp_each_line(PyThreadState *ts, const interp_fiber_t *fiber,
                      void (*visit)(PyCodeObject *code, int line, void *arg), void *arg);

/* Visits references that a parked fiber's frames are known to own. Missing one is safe. */
int interp_traverse(const interp_fiber_t *fiber, visitproc visit, void *arg);

/* When tracing or monitoring changes, CPython 3.12 and later rewrite the code that threads are in
 * the middle of, but cannot see parked fibers. Once interp_monitoring_changed, call
 * interp_note_stale_code for every fiber that was parked, and then interp_update_stale_code. */
#if PY_FROM(12)
extern const uintptr_t *interp_monitoring_version;
extern uintptr_t interp_monitoring_version_seen;
#define interp_monitoring_changed() (*interp_monitoring_version != interp_monitoring_version_seen)
#else
#define interp_monitoring_changed() false
#endif
void interp_note_stale_code(const interp_fiber_t *fiber);
void interp_update_stale_code(void);

bool interp_is_finalizing(void);
bool interp_is_collecting(void);

/* Raises ImportError unless the running interpreter is laid out as our headers say. */
int interp_init(void);

/* The exception in flight, normalised, or null. interp_put_error steals it back; null clears. */
PyObject *interp_take_error(void);
void interp_put_error(PyObject *exception);

#endif
