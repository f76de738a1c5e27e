/* Fibers: the one way to switch between Python frames.
 *
 * Everything that runs Python code on a stack of its own is a Fiber, and so is each OS thread's
 * original stack. Any parked fiber can be resumed by any other on its OS thread, through any API,
 * so code that parks one must be ready for a wake-up that it did not arrange.
 *
 *   life.c          the states of a fiber, and every change between them
 *   collector.c     finding the parked fibers that only garbage refers to
 *   switch.h, .c    the switch, and a fiber's own stack from start to end
 *   home.c          what the fibers of one OS thread share
 *   locals.h, .c    the thread-local words of libraries that follow a fiber
 *   elf.h, .c       what that needs to know of libraries
 *   coverage.c      keeping coverage.py in step
 *   fiber.c         the qt.Fiber type
 *   stack.c, seal.c, report.c, thread_stack.c   the memory that fibers run on
 *
 * The core names no layer that stands on it. A layer attaches through its fiber_kind_t, or through
 * a hook behind a CARE_* bit.
 *
 * Only a home's own OS thread runs its fibers, and the others hand it work through one list,
 * `doomed`. They may touch a home or a fiber only under FIBER_ACCESS; unless a function says that
 * it takes any fiber, its caller sees to that. A "value" is a new reference, or null with an
 * exception set. */
#ifndef QT_PYTHON_FIBER_H
#define QT_PYTHON_FIBER_H

#include "python/core/elf.h"

#include "internal/list.h"
#include "stack/cache.h"

typedef struct Fiber Fiber;
typedef struct Home Home;
typedef struct Stack Stack;

/* The C++ runtime's record of the exceptions being handled (Itanium C++ ABI, 2.2.2). */
typedef struct {
    void *caught;
    unsigned uncaught;
} cxx_exceptions_t;

extern cxx_exceptions_t *(*get_cxx_exceptions)(void); /* null if the system has no such runtime */

/* life.c draws the transitions. A fiber in the first group is running or parked. */
typedef enum __attribute__((packed)) {
    FIBER_LIVE,    /* its users hold it */
    FIBER_DROPPED, /* its last reference went, and a list holds it until it can be unwound */
    FIBER_DOOMED,  /* the same, but it is to be unwound whoever else refers to it */
    FIBER_KEPT,    /* it refused to unwind, and holds itself until it ends */

    FIBER_NEW,

    FIBER_DEAD,
    FIBER_ORPHANED, /* its OS thread has gone; its frames can be read, and go when it does */
    FIBER_LOST,     /* its stack may be in use, or pointed into, and is never freed */
    FIBER_BROKEN,   /* its seal failed; its stack is never freed, run or read */
} fiber_state_t;

/* Reasons for a switch to leave the fast path. The first group belongs to a fiber. */
enum {
    CARE_CANARY = 1 << 0,    /* its stack has no guard page, or stack_repay is due */
    CARE_UNTRUSTED = 1 << 1, /* its stack is a buffer that Python code can write to */
    CARE_SEALED = 1 << 2,    /* `seal` is the checksum of its parked stack */
    CARE_FRESH = 1 << 3,     /* it has started, and has yet to park */
    CARE_WATCHED = 1 << 4,   /* fiber_hooks.unwatch is due when it is resumed or ends */
    CARE_UNUSUAL = 1 << 5,   /* it left with more state than a switch usually saves */
    CARE_SURVEYED = 1 << 6,  /* it has not run since the collector looked; see collector.c */

    CARE_DOOMED = 1 << 7,    /* fibers are waiting to be unwound */
    CARE_BARRED = 1 << 8,    /* nothing may switch; see home_bar */
    CARE_FENCED = 1 << 9,    /* control must stay within `fence`; see life.c */
    CARE_TRACED = 1 << 10,   /* fiber_hooks.trace is due after each switch */
    CARE_TRACING = 1 << 11,  /* the main fiber's `tracing` is not 0 */
    CARE_LANDING = 1 << 12,  /* the switch in progress took the slow path */
    CARE_CHECKING = 1 << 13, /* every stack is sealed when it parks */
};

typedef struct {
    /* The body. `value` is what the first switch sent, borrowed. Returns a value. Not called if the
     * first switch sent an exception. */
    PyObject *(*run)(Fiber *self, PyObject *value);

    /* Optional, and the last thing that the fiber does. May replace the value in *result. Returns a
     * hold on the fiber that gets it, or null for the default: `closer` if there is one, and else
     * the parent. If that fiber cannot run, its nearest living ancestor does. */
    Fiber *(*leave)(Fiber *self, PyObject **result);

    /* Optional: takes the place of FiberExit for a parked fiber that nobody wants, and on which the
     * caller has a hold. Returns whether to keep it, should it not have ended. Such a fiber is
     * not fenced when the collector has found it, nor unwound when its OS thread exits. */
    bool (*dismiss)(Fiber *self);

    bool collectable;    /* a cycle through its parked frames is garbage */
    bool shows_calls;    /* so is one through its calls to C, which makes a pass dearer */
    bool is_root;        /* with no GIL: while it has frames, its handle is never garbage */
    bool shares_tracing; /* it is inside a trace function whenever its main fiber is */
    bool lends_later;    /* its layer calls qt_stack_lend_ for the stacks that such fibers leave */
} fiber_kind_t;

struct Fiber {
    PyObject_HEAD
    Home *home;
    PyObject *handle; /* what users hold: itself, or an object that owns it; not a reference */
    qt_t *sp;         /* null while it runs, and in a new fiber until its first frame is built */
    void *ticket;     /* a layer's name for this one parking; cleared when it is resumed or ends */
    fiber_state_t state;
    uint8_t care; /* CARE_* */
    uint32_t seal;
    uintptr_t top; /* of its C stack, once it has started */
    interp_fiber_t interp;
    cxx_exceptions_t cxx; /* with CARE_UNUSUAL */
    int tracing;          /* how deep in trace functions it was left; see `shares_tracing` */

    const fiber_kind_t *kind; /* null for a main fiber */
    PyObject *function;       /* these three are for kind->run, and are cleared after it */
    PyObject *args;
    PyObject *kwargs;
    PyObject *first_value; /* what kind->run borrows */
    PyObject *operand;     /* a reference that the C function in which it is parked holds */
    PyObject *data;        /* the kind's own; kept until the fiber object goes */
    PyObject *attached;    /* any layer's; kept until the fiber ends */
    void *face;            /* any layer's object that stands for it; not a reference */
    PyObject *watch;       /* with CARE_WATCHED: the watcher's own */

    Fiber *parent;      /* a hold, or null for a main fiber; in another home only past a new one */
    Fiber *closer;      /* a hold on the fiber that is waiting for this one to end, or null */
    Fiber *next_doomed; /* while it is dropped or doomed */
    PyObject *contents; /* null, or what the collector sees of it; see collector.c */
    PyObject *name;
    PyObject *weakrefs;
    qt_link_t link; /* in home->fibers, from when it is tied to that home until it ends */

    size_t stack_size; /* what to allocate at the start; 0 for the default */
    qt_stack_t *stack; /* null before the start, after the end, and for a buffer */
    Stack *storage;    /* if not null, it owns the memory */
    void *frames;      /* where its first Python frames are */
};

/* Code that runs in a home and is no fiber. Meanwhile `current` is the fiber that left for it. */
typedef struct {
    interp_fiber_t interp;
    interp_root_t root;
    PyObject *frames[2048];
} visitor_t;

/* What the fibers of one OS thread share. */
struct Home {
    uint64_t id;    /* of the thread state, never reused; 0 once the thread has gone */
    Fiber *current; /* a hold */
    unsigned care;  /* CARE_* */
    PyThreadState *ts;
    cxx_exceptions_t *cxx; /* the thread's */
    PyObject *sent;        /* the value in flight, for a new fiber, whose first frame takes none */
    site_t *sites;         /* a hash table of return addresses; see locals.h */
    size_t site_mask, site_count;
    libraries_t *libraries;                  /* null until the first switch */
    uint64_t surveys;                        /* how many such lists it has had */
    const struct parked_locals *main_locals; /* those of the main fiber, if it parked with any */
    uintptr_t stack_low, stack_high; /* the OS thread's stack; 0 if the C library cannot tell */
    size_t stack_size; /* what its fibers are to match, if that is more than the default */

    Fiber *main;      /* a reference */
    PyObject *anchor; /* null with the GIL; see collector.c */
    PyObject *box;    /* null, or see fiber.c; each pass of the collector drops it */
    uint64_t shown;   /* how many of its fibers have been given `contents` */
    qt_link_t fibers;
    Fiber *doomed;      /* with CARE_DOOMED: a list of holds, the next to unwind first */
    Fiber *fence;       /* with CARE_FENCED; not a reference */
    const char *bar;    /* with CARE_BARRED: where it is that nothing may switch */
    visitor_t *visitor; /* while one is running, and then the home is barred */
    PyObject *tracer;   /* with CARE_TRACED: the tracing layer's own */
    void *arrivals;     /* for the layer that sets fiber_hooks.arrive */

    interp_watch_t *watch; /* for the thread's end */
    unsigned long ident;   /* as threading.get_ident */
    unsigned forks;        /* how many there had been when it was opened */
    _Atomic size_t users;  /* fibers that point here */
    qt_link_t link;        /* in `homes`, by falling id, until the thread goes */
    qt_stack_cache_t stacks;
};

/* A layer sets one of these before it gives cause to call it. */
typedef struct {
    /* A layer has barred the home and then switched. This is the first code to run on the fiber
     * that lands. It lifts the bar, and returns the value for that fiber. `sent` is the value, or
     * if a visitor was running its helper's result. */
    PyObject *(*arrive)(Home *home, Fiber *previous, void *sent);

    /* Steals the value that `target` was sent, and returns one. */
    PyObject *(*trace)(Fiber *origin, Fiber *target, PyObject *value);

    /* CARE_WATCHED has been cleared. Must run no Python code. */
    void (*unwatch)(Fiber *fiber);

    void (*tidy)(void);                     /* before a full collection */
    void (*close)(Home *home, uint64_t id); /* for a home that has `arrivals` */

    unsigned care; /* CARE_* that each new home starts with */
} fiber_hooks_t;

extern fiber_hooks_t fiber_hooks;

static inline bool fiber_has_ended(const Fiber *fiber)
{
    return fiber->state >= FIBER_DEAD;
}

static inline bool fiber_is_running(const Fiber *fiber)
{
    return fiber->state < FIBER_NEW && !fiber->sp;
}

static inline bool fiber_is_parked(const Fiber *fiber)
{
    return fiber->state < FIBER_NEW && fiber->sp;
}

/* For the rest of a block, lets the caller touch a fiber of any OS thread. It may stop the others:
 * see interp_threads.h. Only a fiber that is new can have moved to another home meanwhile. */
#define FIBER_ACCESS(fiber) INTERP_STOP_OTHERS_IF(!home_is_here((fiber)->home))

void fiber_hold_with_care(Fiber *fiber);

/* A hold is a reference to a fiber's handle, and so keeps both alive. The caller must know that the
 * fiber is. A handle that is being freed is past saving, and the fiber goes on without it. */
static inline Fiber *fiber_hold(Fiber *fiber)
{
    if (unlikely(!interp_try_incref(fiber->handle)))
        fiber_hold_with_care(fiber);
    return fiber;
}

/* The same for a fiber that was found through a list or a back pointer, with the other threads
 * stopped. Null if it is dying. */
static inline Fiber *fiber_try_hold(Fiber *fiber)
{
    return Py_REFCNT(fiber) ? fiber_hold(fiber) : NULL;
}

/* Null is ignored. */
static inline void fiber_release(Fiber *fiber)
{
    if (fiber)
        Py_DECREF(fiber->handle);
}

/* Replaces the hold in *place with `hold`. Either may be null. */
static inline void fiber_replace(Fiber **place, Fiber *hold)
{
    Fiber *old = *place;
    *place = hold;
    fiber_release(old);
}

/* home.c */

extern qt_link_t homes; /* changed only with the other threads stopped */

/* The home that was last asked for. It has the id too, since another thread may close the home and
 * free it. */
typedef struct {
    uint64_t id;
    Home *home;
} home_cache_t;

extern HIDDEN INTERP_PER_THREAD home_cache_t last_home;

/* The calling thread's home, or null. */
Home *home_if_any(void);
Home *home_find(void);

/* The same, made if need be. Null with an exception on failure. */
static inline Home *home_get(void)
{
    return likely(PyThreadState_Get()->id == last_home.id) ? last_home.home : home_find();
}

static inline bool home_is_here(const Home *home)
{
    return home->id == PyThreadState_Get()->id;
}

/* Whether a fiber and all its ancestors are of the calling thread. Takes any fiber. */
static inline bool fiber_line_is_here(const Fiber *fiber)
{
    while (fiber && home_is_here(fiber->home))
        fiber = fiber->parent;
    return !fiber;
}

/* Has every switch raise "cannot switch inside `where`", or for null allows them again. */
static inline void home_bar(Home *home, const char *where)
{
    home->bar = where;
    home->care = where ? home->care | CARE_BARRED : home->care & ~CARE_BARRED;
}

/* The interpreter state that is in the thread state. */
static inline interp_fiber_t *home_running(Home *home)
{
    return home->visitor ? &home->visitor->interp : &home->current->interp;
}

/* Calls `visit` for each fiber in the process that has not ended, dying ones included, until it
 * returns nonzero. It must not run Python code or allocate an object that the collector tracks.
 * The other threads must be stopped. */
int each_fiber(int (*visit)(Fiber *fiber, void *arg), void *arg);

/* Closes the homes whose thread state has gone without a word. */
void homes_sweep(void);

void home_release(Home *home);
int homes_init(void);

/* life.c */

/* Fills in a fiber that has just been allocated. A null `kind` makes a main fiber, running. */
void fiber_init(Fiber *fiber, Home *home, const fiber_kind_t *kind);

/* On the fiber's own stack, before anything else. */
void fiber_start(Fiber *fiber);

/* Ends a fiber that is not running and that the caller holds, in `state`. Runs no Python code, and
 * leaves the references that it no longer needs to fiber_let_go. */
void fiber_retire(Fiber *fiber, fiber_state_t state);
void fiber_let_go(Fiber *fiber);

/* Gives up a parked fiber that others may point into for good. Runs no Python code. */
void fiber_lose(Fiber *fiber);

/* Raises `exception`, a class, in a parked fiber, and has control come back here when it ends.
 * Returns the value that comes back, which may be before the end. */
PyObject *fiber_interrupt(Fiber *fiber, PyObject *exception);

/* Fiber.close, for any fiber: 0 if it has ended and raised nothing. */
int fiber_close(Fiber *fiber);

/* For the destructor of any fiber or face, which has untracked `object` and touched nothing else.
 * If that is the handle of a parked fiber, unwinds it or arranges to. If this returns true, the
 * object has references again and must stay. */
bool fiber_survives_drop(Fiber *fiber, PyObject *object);

/* Marks a fiber to be unwound or freed, whoever refers to it. Runs no Python code. */
void fiber_doom(Fiber *fiber);

/* Unwinds the dropped and doomed fibers, if this is a safe point. Keeps any exception. */
void home_reap(Home *home);

/* Frees the orphans that nobody wants, as far as nothing points into them. `retry` takes in
 * those that something did point into. */
void orphans_reap(bool retry);

/* For the end of a home: unwinds what can be, and returns whether there was any. Only the `first`
 * call reports those that refuse. Then, once the home has no id, home_end_fibers ends the rest.
 * Unless `frames_are_ours`, their frames are left as they are. */
bool home_unwind_fibers(Home *home, bool first);
void home_end_fibers(Home *home, bool frames_are_ours);

/* With CARE_FENCED: whether control may go to `target`. A scheduler that is sure to bring it back
 * may take the fence down. */
bool home_fence_admits(const Home *home, const Fiber *target);
void home_set_fence(Home *home, Fiber *fence);

/* The calling thread's home, at a safe point. */
static inline Home *home_get_reaped(void)
{
    Home *home = home_get();
    if (home && unlikely(home->care & CARE_DOOMED))
        home_reap(home);
    return home;
}

/* fiber.c */

extern PyTypeObject Fiber_Type;
extern PyObject *FiberExit, *SwitchError;
extern const fiber_kind_t fiber_plain_kind; /* qt.Fiber's: calls `function` */

/* A new fiber with no stack yet and no contextvars. `function` may be null. Nothing can find it
 * until fiber_prepare or fiber_enlist. */
Fiber *fiber_new(const fiber_kind_t *kind, PyObject *function, Fiber *parent);
Fiber *fiber_new_main(Home *home);

static inline void fiber_enlist(Fiber *fiber)
{
    if (qt_list_empty(&fiber->link))
        qt_list_push_back(&fiber->home->fibers, &fiber->link);
}

/* A crowd tends to end, and to be collected, in the order that it started in. This is the fiber
 * after one that is enlisted, or null if there is no crowd. */
static inline const Fiber *fiber_next_in_crowd(const Fiber *fiber)
{
    const Home *home = fiber->home;
    bool found = atomic_load_explicit(&home->users, memory_order_relaxed) > QT_CROWD &&
                 fiber->link.next != &home->fibers;
    return unlikely(found) ? QT_CONTAINER(fiber->link.next, Fiber, link) : NULL;
}

/* Gives a new fiber of this OS thread a copy of the running fiber's contextvars. */
int fiber_inherit_context(Fiber *fiber);

/* Visits what a fiber refers to, apart from its frames. */
int fiber_traverse_fields(Fiber *fiber, visitproc visit, void *arg);

/* The rest take any fiber. */

/* What users are told of its state. */
typedef enum { PUBLIC_NEW, PUBLIC_RUNNING, PUBLIC_PARKED, PUBLIC_DEAD } public_state_t;
public_state_t fiber_public_state(const Fiber *fiber);

/* A hold on the fiber, and one on its parent or null. */
Fiber *fiber_take(Fiber *fiber);
Fiber *fiber_take_parent(Fiber *fiber);

/* Methods, getters and setters, for other faces of a fiber. */
PyObject *fiber_switch_method(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames);
PyObject *fiber_get_frame(Fiber *self, void *unused);
PyObject *fiber_get_parent(Fiber *self, void *unused);
int fiber_set_parent(Fiber *self, PyObject *parent, void *unused);

/* Its context or None. A `replacement`, which may be None, takes the place of that. Null, with no
 * exception, if the fiber is running on another thread. */
PyObject *fiber_exchange_context(Fiber *self, PyObject *replacement);

/* thread_stack.c */

extern PyMethodDef thread_stack_functions[];

#endif
