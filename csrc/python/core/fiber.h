/* Fibers: the one way to switch between Python frames.
 *
 * Everything that runs Python code on a stack of its own is a Fiber, and so is each OS thread's
 * original stack. What differs between qt.Fiber, QT_* threads and the layers above is a
 * fiber_kind_t. Any parked fiber can be resumed by any other on its OS thread, through any of those
 * APIs, so code that parks one must be ready for a wake-up that it did not arrange.
 *
 * All of this needs the GIL. A "value" is a new reference, or null with an exception set. */
#ifndef QT_PYTHON_FIBER_H
#define QT_PYTHON_FIBER_H

#include "python/core/interp.h"

#include "internal/list.h"
#include "qt_stack.h"

typedef struct Fiber Fiber;
typedef struct Home Home;
typedef struct Stack Stack;

typedef enum {
    FIBER_NEW,
    FIBER_RUNNING,
    FIBER_PARKED,
    FIBER_DEAD,
    FIBER_LOST,   /* it outlived its OS thread without unwinding; its stack is never freed */
    FIBER_BROKEN, /* its seal failed; its stack is never freed, run or read */
} fiber_state_t;

/* Reasons for a switch to leave the fast path. The first group belongs to a fiber. */
enum {
    CARE_CANARY = 1 << 0,    /* its stack has no guard page */
    CARE_UNTRUSTED = 1 << 1, /* its stack is a buffer that Python code can write to */
    CARE_SEALED = 1 << 2,    /* `seal` is the checksum of its parked stack */
    CARE_EXPOSED = 1 << 3,   /* C threads may have its sp */

    CARE_CHECKING = 1 << 4, /* every stack is sealed when it parks */
    CARE_DOOMED = 1 << 5,   /* fibers are waiting to be unwound */
    CARE_HELPER = 1 << 6,   /* a helper is due or running, and nothing may switch */
    CARE_NATIVE = 1 << 7,   /* a C thread is running, and `current` is the fiber that left */
    CARE_TRACED = 1 << 8,   /* greenlet.settrace has set `tracer` */
};

typedef struct {
    /* The body. `value` is what the first switch sent, borrowed. Returns a value. Not called if the
     * first switch sent an exception. */
    PyObject *(*run)(Fiber *self, PyObject *value);

    /* Optional, and the last thing that the fiber does. May replace the value in *result. Returns a
     * new reference to the fiber that gets it, or null for the default: `closer` if there is one,
     * and else the parent. If that fiber cannot run, its nearest living ancestor does. */
    Fiber *(*leave)(Fiber *self, PyObject **result);

    /* Optional: takes the place of FiberExit for a parked fiber that nobody wants. Such a fiber is
     * not unwound when its OS thread exits, and the collector does not look into its frames. */
    void (*unwind)(Fiber *self);
} fiber_kind_t;

struct Fiber {
    PyObject_HEAD
    Home *home;
    qt_t *sp;      /* valid while parked; in a new fiber, null until its first frame is built */
    uint8_t state; /* a fiber_state_t */
    uint8_t care;  /* CARE_* */
    bool pinned;   /* it owns a reference to itself until it ends */
    uint32_t seal;
    void *ticket;   /* the SP object that may resume it; not a reference */
    PyObject *face; /* its greenlet, or null; see fiber_face */
    interp_fiber_t interp;

    const fiber_kind_t *kind; /* null for a main fiber */
    PyObject *function;       /* these three are for kind->run, and are cleared after it */
    PyObject *args;
    PyObject *kwargs;
    PyObject *first_value; /* what kind->run borrows */
    PyObject *data;        /* the kind's own; kept until the fiber object goes */
    bool owns_face;        /* `face` is a reference, until the fiber ends */
    bool intact;           /* it is lost, but its frames can be read, and fiber_discard may work */

    Fiber *parent; /* null only for a main fiber; in another home only past an unstarted greenlet */
    PyObject *parent_face; /* keeps a parent that is a greenlet from being unwound */
    Fiber *closer;         /* the fiber that is waiting in fiber_close for this one to end */
    PyObject *name;
    PyObject *exposed; /* with CARE_EXPOSED: its key in home->exposed */
    PyObject *weakrefs;
    qt_link_t link; /* until it ends: in home->fibers or home->doomed */

    size_t stack_size; /* what to allocate at the start; 0 for the default */
    qt_stack_t *stack; /* null before the start, after the end, and for a buffer */
    Stack *storage;    /* if not null, it owns the memory */
    void *frames;      /* where its first Python frames are */
};

/* What the fibers of one OS thread share. */
struct Home {
    uint64_t id;     /* of the thread state, never reused; 0 once the thread has gone */
    Fiber *current;  /* a reference to it, and one to its face */
    unsigned care;   /* CARE_* */
    PyObject *value; /* in flight to the fiber being resumed */
    PyThreadState *ts;
    struct cxx_exceptions {
        void *caught;
        unsigned uncaught;
    } * cxx; /* the C++ runtime's record of this thread's exceptions (Itanium C++ ABI, 2.2.2) */

    Fiber *main;           /* a reference */
    qt_link_t fibers;      /* those that have not ended, except for... */
    qt_link_t doomed;      /* ...those that were dropped where they could not be unwound */
    PyObject *exposed;     /* a dict from sp to fiber, or null */
    PyObject *tracer;      /* with CARE_TRACED */
    struct native *native; /* see native.c; null until a C thread runs */
    unsigned long ident;   /* as threading.get_ident */
    size_t users;          /* fibers that point here */
    qt_link_t link;        /* in `homes`, until the thread goes */
};

/* home.c */

extern qt_link_t homes;
extern Home *last_home; /* never null */
Home *home_find(PyThreadState *ts);

/* The calling thread's home, made if need be. Null with an exception on failure. */
static inline Home *home_get(void)
{
    PyThreadState *ts = PyThreadState_Get();
    return likely(last_home->id == ts->id) ? last_home : home_find(ts);
}

static inline bool home_is_here(const Home *home)
{
    return home->id == PyThreadState_Get()->id;
}

/* Whether a fiber of this home can be unwound right now. */
static inline bool home_can_unwind(const Home *home)
{
    return home_is_here(home) && !(home->care & (CARE_HELPER | CARE_NATIVE));
}

/* Calls `visit` for each fiber in the process that has not ended, until it returns nonzero.
 * It must not run Python code or allocate an object that the collector tracks. */
int each_fiber(int (*visit)(Fiber *fiber, void *arg), void *arg);

/* Unwinds the doomed fibers, if this is a place where we may switch. Keeps any exception. */
void home_reap(Home *home);

void home_release(Home *home);
void home_init(void);

/* fiber.c */

extern PyTypeObject Fiber_Type;
extern PyObject *FiberExit, *SwitchError;
extern const fiber_kind_t fiber_plain_kind; /* qt.Fiber's: calls `function` */

/* A new fiber with no stack yet and no contextvars. `function` may be null. */
Fiber *fiber_new(const fiber_kind_t *kind, PyObject *function, Fiber *parent);
Fiber *fiber_new_main(Home *home);

/* Sets the parent, with no checks. */
void fiber_reparent(Fiber *fiber, Fiber *parent);

/* Gives a new fiber of this OS thread a copy of the running fiber's contextvars. */
int fiber_inherit_context(Fiber *fiber);

/* Getters and setters, for other faces of a fiber. */
PyObject *fiber_get_frame(Fiber *self, void *unused);
PyObject *fiber_get_context(Fiber *self, void *unused);
int fiber_set_context(Fiber *self, PyObject *context, void *unused);
int fiber_set_parent(Fiber *self, PyObject *parent, void *unused);

static inline bool fiber_has_ended(const Fiber *fiber)
{
    return fiber->state >= FIBER_DEAD;
}

static inline bool fiber_unwinds_itself(const Fiber *fiber)
{
    return fiber->kind && fiber->kind->unwind;
}

/* The fiber's greenlet, borrowed, or null. A greenlet owns its fiber, and one that is in the middle
 * of being freed is past saving, so the fiber goes on without it. */
static inline PyObject *fiber_face(Fiber *fiber)
{
    if (fiber->face && unlikely(Py_REFCNT(fiber->face) == 0))
        fiber->face = NULL;
    return fiber->face;
}

/* switch.c */

/* Whether fiber_resume may be called with no need for fiber_ready. */
static inline bool fiber_is_plain_switch(const Fiber *target)
{
    const Home *home = target->home;
    return target->state == FIBER_PARKED && home_is_here(home) &&
           !(home->care | target->care | home->current->care);
}

/* Parks the running fiber and resumes or starts `target`, whose own call returns `value`. Steals
 * the value, and returns the one that comes back. The caller keeps `target` alive. */
PyObject *fiber_switch(Fiber *target, PyObject *value);

/* fiber_switch in two steps. Once fiber_ready has returned 0, fiber_resume cannot be refused until
 * Python code runs. fiber_ready itself may run some, for a new fiber. fiber_resume steals `target`
 * too. `args` are those of the vectorcall that is parking, or null: they show the collector how
 * much of the caller's frame is in use. */
int fiber_ready(Fiber *target);
PyObject *fiber_resume(Fiber *target, PyObject *value, PyObject *const *args, Py_ssize_t nargs);

/* The method Fiber.switch, which is here so that the switch is inlined in it. */
PyObject *fiber_switch_method(Fiber *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames);

/* Raises SwitchError if the running code may not switch at all. */
int home_may_switch(Home *home);

/* Builds a new fiber's first frame, allocating its stack if it has none. */
int fiber_prepare(Fiber *fiber);

/* For native.c: like fiber_resume and the end of a fiber, but to a C thread. `arrive` runs there as
 * arrive(old, fiber, argument), and must call fiber_left first. */
PyObject *fiber_park_for_c(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp);
_Noreturn void fiber_end_for_c(Home *home, qt_helper_t *arrive, void *argument, qt_t *sp);
void fiber_left(Fiber *fiber, qt_t *old);

/* `fiber` or its nearest ancestor that can take a result in `home`, ready to resume. Borrowed. */
Fiber *fiber_heir(Home *home, Fiber *fiber, PyObject **result);

/* capi.c */

int capi_add_to(PyObject *module);

/* close.c */

/* Raises `exception`, a class, in a parked fiber, and has control come back here when it ends.
 * Returns the value that comes back, which may be before the end. */
PyObject *fiber_interrupt(Fiber *fiber, PyObject *exception);

/* Fiber.close: 0 if the fiber has ended and raised nothing. */
int fiber_close(Fiber *fiber);

/* For a parked fiber that nobody wants. fiber_unwind closes it now, reports what goes wrong as
 * unraisable, and keeps any exception. fiber_doom leaves that to home_reap. fiber_finalize, the
 * tp_finalize, does whichever is possible. */
void fiber_unwind(Fiber *fiber);
void fiber_doom(Fiber *fiber);
void fiber_finalize(PyObject *self);

/* Frees the stack and the locals of an `intact` fiber without running it, unless a generator or a
 * frame object still points there. */
void fiber_discard(Fiber *fiber);

/* Keeps a fiber alive until it ends. */
void fiber_pin(Fiber *fiber);

/* Marks a fiber that is not running as ended, in `state`. Runs no Python code, and leaves the
 * references that it no longer needs to fiber_let_go. */
void fiber_retire(Fiber *fiber, fiber_state_t state);
void fiber_let_go(Fiber *fiber);

#endif
