/* The state inside CPython that belongs to a fiber.
 *
 * All knowledge of the interpreter's internals is here, behind operations that read the same on
 * every version:
 *
 *   interp.c             a new fiber's state, recursion, the JIT, and checking the layout
 *   interp_activations.c marking a run of the interpreter's loop
 *   interp_frames.c      a parked fiber's frames: reading them, and what they own
 *   interp_bytecode.c    the instruction that such a frame is in the middle of
 *   interp_operands.c    what its calls to C own
 *   interp_monitoring.c  keeping their code up to date
 *   interp_exit.c        the end of a thread state
 *   interp_threads.h     what stands in for the GIL in a free-threaded build
 *   interp_deferred.c    what is different about frames there */
#ifndef QT_PYTHON_INTERP_H
#define QT_PYTHON_INTERP_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>

#if PY_VERSION_HEX < 0x030B0000 || PY_VERSION_HEX >= 0x03100000
#error "quickthreads supports CPython 3.11 to 3.15"
#elif defined(Py_GIL_DISABLED) && PY_VERSION_HEX < 0x030E0000
#error "quickthreads supports free-threaded CPython from 3.14 on"
#endif

#define PY_FROM(minor) (PY_MINOR_VERSION >= (minor))
#define HIDDEN __attribute__((visibility("hidden"))) /* spares a fast path one load */
#define FAST_PATH static inline __attribute__((always_inline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#include "python/core/interp_threads.h"

/* The stack that CPython's JIT compiler may take at any loop, with no check. 0 if it is off. */
extern size_t interp_jit_stack;

/* The stack of an OS thread, which CPython's own limits suit. */
#define INTERP_THREAD_STACK ((size_t)8 << 20)

/* The least stack that the interpreter is run on, and the least for a mere helper. */
#define INTERP_MIN_STACK (((size_t)64 << 10) + interp_jit_stack)
#define INTERP_HELPER_STACK (((size_t)32 << 10) + interp_jit_stack)

/* What to allocate for code that wants `size`. A large stack can spare the JIT's part. */
static inline size_t interp_stack_size(size_t size)
{
    return size >= INTERP_THREAD_STACK ? size : Py_MAX(size + interp_jit_stack, INTERP_MIN_STACK);
}

/* The call that parks a fiber, if it is to a METH_FASTCALL function and has no keywords. It shows
 * how much of the caller's frame is in use. */
typedef struct {
    PyCFunction function; /* null for any other call */
    uintptr_t arguments;  /* their address plus their number, which fits in the spare bits */
} interp_call_t;

static inline interp_call_t interp_call(PyCFunction function, PyObject *const *args,
                                        Py_ssize_t nargs, PyObject *kwnames)
{
    bool fits = !kwnames && (size_t)nargs < sizeof *args;
    return (interp_call_t){fits ? function : NULL, (uintptr_t)args + (uintptr_t)nargs};
}

#define INTERP_NO_CALL ((interp_call_t){0})

/* How much C stack the interpreter believes that it has. */
typedef struct {
#if PY_FROM(14)
    uintptr_t top, soft_limit, hard_limit;
#elif PY_FROM(12)
    int remaining; /* levels of C recursion */
#else
    int max_depth; /* the levels of recursion that there is room for, or 0 for any number */
#endif
} interp_room_t;

/* A fiber's part of the thread state, while it is not running.
 *
 * The list of objects whose deallocation is deferred stays with the OS thread on purpose: whichever
 * fiber next has room empties it. */
typedef struct {
    struct _PyInterpreterFrame *frame; /* the innermost */
    PyObject *context;                 /* its contextvars, or null for none yet */
    _PyStackChunk *chunk;
    PyObject **top;
    PyObject **limit;
    _PyErr_StackItem *exc_info;
#if !PY_FROM(13)
    _PyCFrame *cframe;
#endif
#ifdef Py_GIL_DISABLED
    struct _PyCStackRef *c_stack_refs; /* references that its C frames hold */
#endif
    interp_room_t room;
    int depth; /* not the levels remaining, so that a new recursion limit reaches parked fibers */
#if !PY_FROM(12)
    int bias; /* while running: levels that the thread state counts and the fiber does not have */
#endif
    interp_call_t call;
    struct interp_root *root; /* null for a main fiber */

    /* What interp_save_unusual keeps. */
    int headroom;
    int event;
#if !PY_FROM(13)
    int trash_nesting;
#else
    uintptr_t critical_section;
    PyObject *executor; /* the JIT's code that it is in the middle of, or null */
#endif
#if PY_FROM(14)
    PyObject *held_executor; /* a reference; see interp_hold_executor */
#endif
} interp_fiber_t;

/* Where the chains of a fiber's state end. It must outlive the fiber's frames. */
typedef struct interp_root {
    _PyErr_StackItem exc_state;
#if !PY_FROM(13)
    _PyCFrame cframe;
#elif PY_FROM(15)
    struct _PyInterpreterFrame *base_frame; /* the thread state's; only ever compared */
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
#define TS_ROOM(ts) (*(interp_room_t *)(void *)((char *)(ts) + interp_room_offset))
extern HIDDEN size_t interp_room_offset;
#else
#define TS_EXECUTOR previous_executor
#endif
#ifdef Py_GIL_DISABLED
#define TS_C_STACK_REFS(ts) (*(struct _PyCStackRef **)(void *)((char *)(ts) + interp_refs_offset))
extern HIDDEN size_t interp_refs_offset;
#endif

#define TS_NO_EVENT (PY_FROM(12) ? -1 : 0)

#if !PY_FROM(12)
void interp_bias_recursion(PyThreadState *ts, interp_fiber_t *fiber);
#endif

/* Takes the running fiber's state out of the thread, but for what is unusual. No Python code may
 * run until interp_restore puts another's in. */
static inline void interp_save(PyThreadState *ts, interp_fiber_t *fiber)
{
    fiber->context = ts->context;
    fiber->chunk = ts->datastack_chunk;
    fiber->top = ts->datastack_top;
    fiber->limit = ts->datastack_limit;
    fiber->exc_info = ts->exc_info;
#if !PY_FROM(13)
    fiber->frame = ts->cframe->current_frame;
    fiber->cframe = ts->cframe;
#else
    fiber->frame = ts->current_frame;
#endif
#ifdef Py_GIL_DISABLED
    fiber->c_stack_refs = TS_C_STACK_REFS(ts);
#endif
#if PY_FROM(14)
    fiber->room = TS_ROOM(ts);
#elif PY_FROM(12)
    fiber->room.remaining = ts->c_recursion_remaining;
#endif
#if PY_FROM(12)
    fiber->depth = ts->TS_LIMIT - ts->TS_REMAINING;
#else
    fiber->depth = ts->TS_LIMIT - ts->TS_REMAINING - fiber->bias;
#endif
}

static inline void interp_restore(PyThreadState *ts, interp_fiber_t *fiber)
{
    if (ts->context != fiber->context) {
        ts->context = fiber->context;
        ts->context_ver++; /* each ContextVar caches its value under this number */
    }
    fiber->context = NULL;
    ts->datastack_chunk = fiber->chunk;
    ts->datastack_top = fiber->top;
    ts->datastack_limit = fiber->limit;
    ts->exc_info = fiber->exc_info;
    ts->TS_REMAINING = ts->TS_LIMIT - fiber->depth;
#if !PY_FROM(13)
    ts->cframe = fiber->cframe;
#else
    ts->current_frame = fiber->frame;
#endif
#ifdef Py_GIL_DISABLED
    TS_C_STACK_REFS(ts) = fiber->c_stack_refs;
#endif
#if PY_FROM(14)
    TS_ROOM(ts) = fiber->room;
#elif PY_FROM(12)
    ts->c_recursion_remaining = fiber->room.remaining;
#else
    /* Tracing may have started or stopped while this fiber was parked. */
    fiber->cframe->use_tracing =
        unlikely(ts->c_tracefunc || ts->c_profilefunc) && !ts->tracing ? 255 : 0;
    if (unlikely(fiber->room.max_depth | fiber->bias || ts->TS_REMAINING < 0))
        interp_bias_recursion(ts, fiber);
#endif
#if PY_FROM(15)
    ts->last_profiled_frame = NULL; /* a sampling profiler's cache of the frame chain */
#endif
}

/* The rest of the state is nearly always as in a new thread, and a switch only looks. Between two
 * fibers it is always so. */
static inline bool interp_is_unusual(const PyThreadState *ts)
{
    unsigned any = (unsigned)(ts->recursion_headroom | ts->tracing | (ts->TS_EVENT ^ TS_NO_EVENT));
#if PY_FROM(13)
    return any | ts->critical_section | (uintptr_t)ts->TS_EXECUTOR;
#else
    return any | (unsigned)ts->TS_TRASH_NESTING;
#endif
}

/* A fiber gives up its critical sections when it leaves, as an OS thread does when it blocks.
 * Taking them back may block, so that is left until the switch is complete. */
#ifdef Py_GIL_DISABLED
void interp_suspend_sections(PyThreadState *ts);
void interp_resume_sections(PyThreadState *ts);
#else
#define interp_suspend_sections(ts) (void)(ts)
#define interp_resume_sections(ts) (void)(ts)
#endif

/* Returns how deep the fiber is in trace functions, which is the caller's to keep. */
static inline int interp_save_unusual(PyThreadState *ts, interp_fiber_t *fiber)
{
    int tracing = ts->tracing;
    interp_suspend_sections(ts);
    fiber->headroom = ts->recursion_headroom;
    fiber->event = ts->TS_EVENT;
    ts->recursion_headroom = ts->tracing = 0;
    ts->TS_EVENT = TS_NO_EVENT;
#if PY_FROM(13)
    fiber->critical_section = ts->critical_section;
    fiber->executor = ts->TS_EXECUTOR;
    ts->critical_section = 0;
    ts->TS_EXECUTOR = NULL;
#else
    fiber->trash_nesting = ts->TS_TRASH_NESTING;
    ts->TS_TRASH_NESTING = 0;
#endif
    return tracing;
}

/* These two come before interp_restore. */
static inline void interp_restore_unusual(PyThreadState *ts, interp_fiber_t *fiber)
{
    ts->recursion_headroom = fiber->headroom;
    ts->TS_EVENT = fiber->event;
#if PY_FROM(13)
    ts->critical_section = fiber->critical_section;
    ts->TS_EXECUTOR = fiber->executor;
    fiber->executor = NULL;
#else
    ts->TS_TRASH_NESTING = fiber->trash_nesting;
#endif
}

static inline void interp_restore_tracing(PyThreadState *ts, int tracing)
{
    ts->tracing = tracing;
}

/* What sys.gettrace returns, borrowed, or null. */
static inline PyObject *interp_trace_object(const PyThreadState *ts)
{
    return ts->c_traceobj;
}

/* Takes out the state of a fiber whose frames have all returned. */
static inline void interp_end(PyThreadState *ts, interp_fiber_t *fiber)
{
    fiber->context = ts->context;
    fiber->frame = NULL;
    Py_CLEAR(ts->exc_info->exc_value); /* None, if anything */
}

/* Where the running fiber's contextvars are, and how to replace them. Steals `context`, and returns
 * the reference to the old one. */
static inline PyObject *interp_context(PyThreadState *ts)
{
    return ts->context;
}

static inline PyObject *interp_swap_context(PyThreadState *ts, PyObject *context)
{
    PyObject *old = ts->context;
    ts->context_ver++;
    ts->context = context;
    return old;
}

/* interp.c */

/* Raises ImportError unless the running interpreter is laid out as our headers say. `running` finds
 * the state of the fiber that is in a thread state, or null. */
int interp_init(interp_fiber_t *(*running)(PyThreadState *ts));

/* Fills in the state of a new fiber, for interp_restore. It runs on `size` bytes of C stack at
 * `base`. Its first Python frames go in `frames`, which stay the caller's to free. */
void interp_begin(PyThreadState *ts, interp_fiber_t *fiber, interp_root_t *root, char *base,
                  size_t size, void *frames, size_t frames_size);

/* For a running fiber that moves to another stack and back. Returns the room that it had. */
interp_room_t interp_swap_room(PyThreadState *ts, interp_fiber_t *fiber, interp_room_t room);

/* For code that may move between stacks without telling us. */
void interp_ignore_stack_bounds(PyThreadState *ts);

/* CPython frees the JIT's code unless a thread state or a reference names it. So this is due once a
 * fiber with unusual state has left, and once any has ended. It runs no Python code. */
void interp_swap_held_executor(interp_fiber_t *fiber);

static inline void interp_hold_executor(interp_fiber_t *fiber)
{
#if PY_FROM(14)
    if (unlikely(fiber->executor != fiber->held_executor))
        interp_swap_held_executor(fiber);
#else
    (void)fiber;
#endif
}

bool interp_is_finalizing(void);
bool interp_is_collecting(void);

/* The lists that the gc module calls `garbage` and `callbacks`, borrowed. */
PyObject *interp_garbage(void);
PyObject *interp_collector_callbacks(void);

/* The exception in flight, normalised, or null. interp_put_error steals it back; null clears. */
PyObject *interp_take_error(void);
void interp_put_error(PyObject *exception);

/* Steals an exception, and raises it in the Python code that the calling thread runs next. */
void interp_raise_later(PyObject *exception);

/* Whether it is a coroutine, or a generator that may be awaited, and has not started. */
bool interp_is_new_awaitable(PyObject *self);

/* An attribute of a type or its bases, unbound. Null, with no exception, if there is none. */
#if PY_FROM(13)
#define interp_look_up(type, name) _PyType_LookupRef(type, name)
#else
#define interp_look_up(type, name) Py_XNewRef(_PyType_Lookup(type, name))
#endif

/* Has `function` called first of all in the child of a fork. */
int interp_lead_after_fork(PyObject *function);

/* interp_activations.c */

/* An activation of the interpreter's loop keeps a record in its C frame. It can be given a mark
 * there, which means nothing to CPython, and which each new activation starts without. */
#if PY_FROM(12)
#define interp_is_marked(mark) (*(const uint16_t *)(const void *)(mark) != 0)
#else
enum { INTERP_MARK = 1 };
#define interp_is_marked(mark) \
    (((const _PyCFrame *)(const void *)(mark))->previous->use_tracing == INTERP_MARK)
#endif

/* For the running fiber's activations from `low` up to `high` on its stack. The first returns where
 * the mark of the innermost is, or null. */
char *interp_find_activation(PyThreadState *ts, const interp_fiber_t *fiber, char *low, char *high);
void interp_mark_activations(PyThreadState *ts, const interp_fiber_t *fiber, char *low, char *high);

/* interp_belongings.c */

/* What a thread state has that belongs to its thread, and to no fiber. All zero in a new thread. */
typedef struct {
    PyObject *dict, *others[4];
    int origin_depth;
} interp_belongings_t;

/* Moves the thread state's to `out`, and those of `in` there. */
void interp_swap_belongings(PyThreadState *ts, interp_belongings_t *out, interp_belongings_t *in);

/* Those of sys.settrace and sys.setprofile. */
typedef struct {
    Py_tracefunc trace, profile;
    PyObject *trace_object, *profile_object;
} interp_tracers_t;

/* Exchanges the thread state's for `other`. */
void interp_swap_tracers(PyThreadState *ts, interp_tracers_t *other);

/* Drops the thread state's belongings. Returns whether there were any. */
bool interp_drop_belongings(PyThreadState *ts);

/* interp_frames.c */

/* The frame object of the innermost frame of `ts`, or if that is null of a parked fiber, or None.
 * With no GIL, `foreign` frames, which are another OS thread's, are copied. */
PyObject *interp_frame_object(PyThreadState *ts, const interp_fiber_t *fiber, bool foreign);

/* Visits each frame, innermost first, of `ts`, or if that is null of a parked fiber. Only reads, so
 * it may be called from a signal handler. */
void interp_each_line(PyThreadState *ts, const interp_fiber_t *fiber,
                      void (*visit)(PyCodeObject *code, int line, void *arg), void *arg);

/* Visits the references that a parked fiber's frames provably own. Missing one is safe. */
int interp_traverse(const interp_fiber_t *fiber, visitproc visit, void *arg);

/* Whether a generator or a frame object that others hold points into a parked fiber's frames. */
bool interp_frames_are_shared(const interp_fiber_t *fiber);

/* Takes away the exception that a fiber which will never run was handling, if any. */
static inline PyObject *interp_take_handled(interp_fiber_t *fiber)
{
    PyObject *handled = fiber->root->exc_state.exc_value;
    fiber->root->exc_state.exc_value = NULL;
    return handled;
}

/* A parked fiber will outlive its thread. Cuts its frames loose from the thread state. */
void interp_orphan(interp_fiber_t *fiber);

/* Frees what it can of the frames of a parked fiber that will never run, which are not shared. */
void interp_discard(interp_fiber_t *fiber);

/* interp_operands.c */

typedef struct {
    struct census *census;
    void *const *low, *const *high; /* the part of the fiber's C stack that is in use */
    int (*show)(void *object, void *arg);
    void *arg;
} interp_survey_t;

/* Shows the references to objects in the census that a parked fiber owns, and that interp_traverse
 * leaves out because a call to C is in progress. `function` is what the fiber began by calling, or
 * null. Runs no Python code. The first of these says, with little work, whether there could be any.
 */
bool interp_has_hidden_operands(const interp_fiber_t *fiber, PyObject *function);
void interp_survey(const interp_fiber_t *fiber, PyObject *function, const interp_survey_t *survey);

/* interp_monitoring.c */

/* When tracing or monitoring changes, CPython 3.12 and later rewrite the code that threads are in
 * the middle of, but cannot see parked fibers. So once interp_monitoring_changed, no fiber may
 * leave until interp_update_code has returned. That runs no Python code. Its `list` is to call
 * interp_note_code for every parked fiber. */
#if PY_FROM(12)
extern HIDDEN const uintptr_t *interp_monitoring_version;
extern HIDDEN _Atomic uintptr_t interp_monitoring_version_seen;
#define interp_monitoring_changed() \
    (*interp_monitoring_version !=  \
     atomic_load_explicit(&interp_monitoring_version_seen, memory_order_relaxed))
#else
#define interp_monitoring_changed() false
#endif
void interp_note_code(const interp_fiber_t *fiber);
void interp_update_code(void (*list)(void *arg), void *arg);

/* interp_deferred.c */

#ifdef Py_GIL_DISABLED
/* For a tp_traverse, which need own no reference. These keep alive an object, all that a parked
 * fiber refers to with no count, the part of that in its C frames, and the functions that a thread
 * runs. */
int interp_keep(PyObject *object, visitproc visit, void *arg);
int interp_keep_deferred(const interp_fiber_t *fiber, visitproc visit, void *arg);
int interp_keep_c_refs(const interp_fiber_t *fiber, visitproc visit, void *arg);
int interp_keep_functions(uint64_t thread_id, visitproc visit, void *arg);

/* Visits the slots that a pass would wrongly give a counted reference, should it find the fiber. If
 * the fiber has not run meanwhile, the second function takes that back, and frees nothing. */
int interp_each_uncounted_operand(const interp_fiber_t *fiber, int (*visit)(void *slot, void *arg),
                                  void *arg);
void interp_uncount_operand(void *slot);

/* Whether references to it may be deferred, so that it outlives its last counted one. */
bool interp_dies_only_in_a_pass(PyObject *function);

/* gc.freeze hides such an object from the collector, until it is thawed. */
enum { INTERP_FROZEN = 1 << 3 };
#define interp_is_frozen(object) ((object)->ob_gc_bits & INTERP_FROZEN)
void interp_thaw(PyObject *object);
#else
#define interp_keep(object, visit, arg) 0
#define interp_keep_c_refs(fiber, visit, arg) 0
#define interp_keep_deferred(fiber, visit, arg) ((void)(visit), (void)(arg), 0)
#define interp_keep_functions(thread_id, visit, arg) 0
#define interp_each_uncounted_operand(fiber, visit, arg) 0
#define interp_uncount_operand(slot) (void)(slot)
#define interp_dies_only_in_a_pass(function) false
#define interp_is_frozen(object) false
#define interp_thaw(object) (void)0
#endif

/* interp_exit.c */

typedef struct interp_watch interp_watch_t;

/* Has `on_exit` called when CPython clears the calling thread's state, with as much of that still
 * in place as can be. The call is on another thread after a fork, for a daemon thread at shutdown,
 * and for a thread that C code has let go of. It may never come if the clearing has begun. */
interp_watch_t *interp_watch_exit(void (*on_exit)(void *arg), void *arg);

/* For a watch whose call will never come. */
void interp_unwatch(interp_watch_t *watch);

/* For `on_exit`, on the thread itself: drops its locals, contextvars and all else that may have a
 * finalizer, since CPython does that only once. Returns whether there was anything. */
bool interp_clear_thread(interp_watch_t *watch);

/* The thread is being deleted with a fiber's state in it. Keeps CPython from freeing `frames`. */
void interp_disown_frames(PyThreadState *ts, void *frames);

#endif
