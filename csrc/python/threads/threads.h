/* Python threads: the tasks of hosts (see threads/scheduler.h), switched as fibers. A run has a
 * host, and an OS thread, for each of its cores.
 *
 *   switch.c   taking turns, and the loop that idles
 *   run.c      one call of threads.run, and fork
 *   cores.c    sharing out new threads, if there are several cores
 *   spawn.c    starting threads
 *   thread.c   the Thread type
 *   wait.c     what every blocking call shares: timeouts, interruptions, OS threads
 *   local.c    attributes that are separate in each thread
 *   locks.c, channel.c, io.c   the things to wait for
 *
 * No Python code runs between arming a task and leaving its fiber. With no GIL, a Core is its OS
 * thread's, in the sense of core/interp_threads.h. A Thread's section guards its `interrupts`,
 * `held`, `shields`, `on_end` and the setting of `ended`, and a Run's guards its Python objects. */
#ifndef QT_PYTHON_THREADS_H
#define QT_PYTHON_THREADS_H

#include "python/core/calls.h"
#include "python/core/stack.h"
#include "python/core/switch.h"

#define QT_KEEP_ERRNO /* Python code never moves to another OS thread */
#include "threads/scheduler.h"
#include "threads/sync.h"

typedef struct Run Run;
typedef struct Core Core;

typedef enum {
    THREAD_HOSTED, /* a fiber on one of its run's cores */
    THREAD_BOUND,  /* an OS thread that spawn started */
    THREAD_NATIVE, /* a C thread; `task` only waits for it to end */
    THREAD_PLAIN,  /* any other OS thread */
} thread_kind_t;

/* Why a thread that has ended has neither a result nor an exception. */
typedef enum { NOT_ABANDONED, ABANDONED_BY_RUN, ABANDONED_BY_FORK } abandonment_t;

typedef struct {
    PyObject_HEAD
    qt_task_t task;
    Run *run;                     /* a reference; null for THREAD_PLAIN */
    Fiber *root;                  /* a hosted thread's own fiber, from its first turn to its end */
    Fiber *parked_in;             /* where its next turn resumes: `root`, or a fiber that it runs */
    PyObject *_Atomic interrupts; /* null, or a list of exceptions for its next waits to raise */
    PyObject *held;               /* null, or a list of those that its shields keep out */
    qt_time_t deadline;           /* the earliest of its timeout() scopes */
    PyObject *awaited;            /* during a wait, for reports; not a reference */
    uint8_t kind;                 /* a thread_kind_t */
    bool timed;                   /* its timer is counted in the host's reactor */
    bool retaking;                /* it is in the shielded wait with which Condition.wait ends */
    atomic_bool daemon;           /* the run does not wait for it */
    bool is_main;                 /* of its run */
    atomic_bool ended;
    bool failed;          /* `exception` is more than the answer to a cancellation */
    bool listed;          /* it has been put among its run's failures */
    atomic_bool reported; /* someone has been told of `exception` */
    uint8_t abandoned;    /* an abandonment_t */
    uint16_t shields;     /* how many it is inside */
    int16_t origin;       /* its spawner's core, if it counts in the `load` of its own; or -1 */
    _Atomic int16_t core; /* the index of the one that it has started on, or -1 */

    PyObject *function, *args; /* for a C thread, `args` is whatever must outlive it */
    PyObject *context;
    size_t stack_size;
    union {
        qt_thread_t handle;   /* of a C thread */
        qt_time_t spawned_at; /* of one that is among a core's `unstarted` */
    };
    PyObject *result, *exception;
    struct belongings *belongings; /* the hooks' own; freed with it */
    qt_event_t done;
    PyObject *on_end; /* called with the thread */

    qt_link_t link; /* in run->threads, which owns a reference, and then maybe in run->failures */
    PyObject *name, *scopes, *locals, *weakrefs;
} Thread;

_Static_assert(!INTERP_HAS_GIL || sizeof(Thread) + 2 * sizeof(void *) <= 512,
               "CPython's fast allocator takes no more");

/* Whether a core has anything to do and, if not, whether it will wake by the clock to look for it.
 */
typedef enum { CORE_BUSY, CORE_WATCHING, CORE_ASLEEP } core_state_t;

struct Core {
    Thread *current; /* `turn`, once it has landed and may block again; not a reference */
    Thread *turn;    /* the thread that should be running, or null for the loop */
    Home *home;
    Fiber *loop; /* the fiber that opened it; null once closed */
    Run *run;    /* which owns it, and to which an open core has a reference */
    qt_host_t host;

    qt_task_t news; /* queued to make the loop return to Python */
    atomic_bool has_news;
    qt_task_t *errand;    /* a task that was popped, but that only the loop can deal with */
    qt_task_t *successor; /* of a thread that has ended, until its fiber does */
    qt_time_t patience;
    qt_time_t tidy_at; /* when the first core is next to see to the stack pool, if it idles */
    Core *outer;       /* in the child of a fork: the core that this one's run was called on */

    Thread *resident;              /* these two are the hooks' own; not a reference */
    struct belongings *belongings; /* freed with it */
    bool is_timed;                 /* for reports of stalls */
    qt_time_t turn_began;

    /* For cores.c. */
    unsigned index;
    size_t round_left; /* turns, before the other queue has its round */
    bool round_starts; /* this round is that of `unstarted` */
    bool was_called;   /* its last sleep was ended for nothing */
    bool is_in_demand; /* its last sleep was soon ended by another OS thread */
    qt_time_t stole_at;
    _Atomic uint16_t *on_trial; /* the credit of a thread that has begun, and should end at once */
    _Alignas(64) _Atomic uint16_t credits[256];
    _Alignas(64) _Atomic core_state_t state;
    _Atomic unsigned load; /* its hosted threads that have not ended */
    qt_spin_t lock;
    qt_runq_t unstarted; /* under `lock`: threads that any core may take */

    char scratch[64 << 10]; /* see io.c */
};

struct Run {
    PyObject_HEAD
    Core **cores; /* the first supervises; all are there before the first spawn */
    unsigned core_count, core_room;
    _Atomic unsigned sleepers; /* cores that are CORE_ASLEEP */
    bool shuffled;
    uint64_t seed;
    Thread *main;       /* a reference */
    bool has_begun;     /* it has had one */
    bool forked;        /* this is the child of a fork */
    atomic_bool closed; /* its first core is */
    PyObject *alarm;    /* an exception for the first core's loop to raise */
    PyObject *helpers;  /* the Python side's */
    qt_link_t link;     /* among the open runs, which the shared section guards */

    char gap[64];
    qt_spin_t lock;        /* guards the rest */
    qt_link_t threads;     /* those that have not ended */
    qt_link_t failures;    /* those whose exception may still need reporting */
    size_t essential;      /* of `threads`, those that are not daemons */
    atomic_bool unwinding; /* new threads are daemons */
};

/* For a few instructions, in which nothing blocks. So a stopped thread holds no such lock. */
static inline void lock_briefly(qt_spin_t *lock)
{
    if (!INTERP_HAS_GIL)
        qt_spin_lock(lock);
}

static inline void unlock_briefly(qt_spin_t *lock)
{
    if (!INTERP_HAS_GIL)
        qt_spin_unlock(lock);
}

/* module.c */

extern PyObject *Cancelled, *ChannelClosed;

extern PyObject *support_module; /* qt.threads._support */
#define call_support(...) call_in_module(support_module, __VA_ARGS__)

/* run.c */

extern PyTypeObject Run_Type;
extern _Thread_local Core *this_core;

/* From any OS thread. */
void core_post_news(Core *core);

/* Has `exception` raised in the main thread or, failing that, by the loop. Steals it. */
void run_raise_alarm(Run *run, PyObject *exception);

PyObject *threads_after_fork(PyObject *module, PyObject *unused);

/* switch.c */

extern const fiber_kind_t thread_fiber_kind;

/* For a layer that gives each hosted thread more of its own. */
typedef struct {
    void (*settle)(Core *core, Thread *thread); /* as its turn begins, or for null the loop's */
    int (*begin)(Thread *self);                 /* before its function */
    void (*clear)(Core *core, Thread *self);    /* after that; keeps any exception */
    void (*end)(Core *core, Thread *self);      /* after the last code that runs as the thread */
} threads_hooks_t;

extern HIDDEN const threads_hooks_t *threads_hooks; /* set with the other threads stopped */

/* qt_task_t.block for a hosted thread. */
void thread_block(qt_task_t *task, qt_time_t deadline);
void thread_yield(Thread *self);

/* The loop. Returns true when there is news, and on the first core false after a while of idling.
 */
int core_drive(Core *core);

static inline bool core_has_work(Core *core)
{
    return QT_PEEK(core->host.queue.length) || !qt_inbox_empty(&core->host.inbox) ||
           QT_PEEK(core->unstarted.length);
}

/* For a core that has begun to drowse. */
void core_sleep(Core *core, qt_time_t deadline);

/* cores.c, for a run that has several. */

/* Queues a new thread, whose host is its spawner's. With `stay`, it remains so. */
void cores_place(Thread *thread, bool stay);

/* thread_call, for a thread that was queued so. */
PyObject *cores_call(Thread *thread);

/* For a core that has unstarted threads. */
qt_task_t *cores_next_task(Core *core);

/* For a core that has nothing to run. It may return early. */
/* Returns whether it has slept until about the deadline. */
bool cores_sleep(Core *core, qt_time_t deadline);

/* thread.c */

extern PyTypeObject Thread_Type;

static inline Thread *thread_of(qt_task_t *task)
{
    return QT_CONTAINER(task, Thread, task);
}

/* For a hosted or a C thread. It may change until the thread starts. */
static inline Core *core_of(Thread *thread)
{
    return QT_CONTAINER(thread->task.host, Core, host);
}

Thread *thread_new(thread_kind_t kind);

/* Calls the thread's function, unless it has been cancelled already. Returns a value. */
PyObject *thread_call(Thread *self);

/* Records the value that a thread ended with, and tells everyone who cares. Steals the value, and
 * drops the run's reference to the thread. */
void thread_end(Thread *self, PyObject *value);

/* Ends a thread that will never run again, as far as we are concerned. Runs no Python code, and
 * leaves it the run's reference for good, since queues may still point into it. */
void thread_abandon(Thread *self, abandonment_t why);

/* For a hosted thread that has not ended. Once its run is unwinding, this does nothing. */
void thread_set_daemon(Thread *self, bool daemon);

int thread_cancel(Thread *self);
void thread_report(Thread *self);

/* spawn.c */

/* If not null, sees each hosted thread before it is first queued, and may fail its spawn. */
extern int (*_Atomic threads_on_spawn)(Thread *child);

/* Makes the caller the main thread of its core's run, and gives the loop a fiber that calls `loop`.
 */
int threads_adopt_caller(Core *core, PyObject *loop);

int priority_from(PyObject *object, int *priority);
PyObject *threads_spawn(PyObject *module, PyObject *const *args, Py_ssize_t nargs,
                        PyObject *kwnames);
PyObject *threads_spawn_native(PyObject *module, PyObject *const *args, Py_ssize_t nargs,
                               PyObject *kwnames);

/* wait.c */

extern unsigned long threads_main_ident; /* of the OS thread that runs signal handlers */

extern PyObject *threads_key; /* under which a thread state's dict has its Thread */

/* The Thread that stands for this OS thread. Borrowed. */
Thread *thread_of_os_thread(void);
int thread_set_for_os_thread(Thread *thread);
void thread_block_os(qt_task_t *task, qt_time_t deadline);

/* The calling thread. Borrowed; null with an exception on failure. Code that may not give up a
 * hosted thread's turn counts as the OS thread's. That includes code on another thread's fiber,
 * which must be free when that thread comes back to it. */
static inline Thread *thread_current(void)
{
    Core *core = this_core;
    if (likely(core && core->current && !(core->home->care & CARE_BARRED))) {
        Fiber *fiber = core->home->current;
        if (likely(fiber == core->current->root) || fiber->kind != &thread_fiber_kind)
            return core->current;
    }
    return thread_of_os_thread();
}

/* Has one of the thread's waits raise `exception`, an instance. Returns 1 if it has ended. */
int thread_interrupt(Thread *thread, PyObject *exception);
void thread_withdraw(Thread *thread, PyObject *exception);

/* Sets `shields`, and sorts the interruptions anew. */
int thread_set_shields(Thread *thread, uint16_t shields);

/* Takes them all away, as a list or null. */
PyObject *thread_take_interrupts(Thread *thread);

/* Calls `function` where a signal's handler runs. What it raises interrupts the wait. */
void thread_call_between_waits(Thread *self, PyObject *(*function)(Thread *self, int number),
                               int number);

/* Raises the interruption or the expiry of a scope that is due, if any. */
int thread_raise_due(Thread *self);

static inline int thread_check(Thread *self)
{
    return unlikely(self->interrupts || self->deadline != QT_FOREVER) ? thread_raise_due(self) : 0;
}

/* Seconds from now, where None or null is for ever and anything up to 0 is QT_NOWAIT. */
int deadline_from_seconds(PyObject *seconds, qt_time_t *deadline);

static inline int deadline_from(PyObject *timeout, qt_time_t *deadline)
{
    *deadline = QT_FOREVER;
    return likely(!timeout) ? 0 : deadline_from_seconds(timeout, deadline);
}

typedef struct {
    Thread *self;
    qt_task_t *task;
    qt_time_t deadline; /* the call's own, or a scope's if that is earlier */
    bool scoped;
} Wait;

static inline int thread_may_park(Thread *self)
{
    return likely(self->kind == THREAD_HOSTED) ? stack_may_park(this_core->home->current) : 0;
}

/* A call that may not wait at all is no place for an interruption. */
static inline int wait_begin(Wait *wait, qt_time_t deadline, void *awaited)
{
    Thread *self = thread_current();
    if (unlikely(!self) ||
        (deadline != QT_NOWAIT && (thread_check(self) < 0 || thread_may_park(self) < 0)))
        return -1;
    self->awaited = awaited;
    *wait = (Wait){self, &self->task, Py_MIN(deadline, self->deadline), self->deadline < deadline};
    return 0;
}

/* Turns an outcome into 1 for success, 0 for the call's own timeout, or -1 and an exception. */
int wait_failed(const Wait *wait, int outcome);

static inline int wait_end(const Wait *wait, int outcome)
{
    return likely(!outcome) ? 1 : wait_failed(wait, outcome);
}

/* The same, but 0 for success, and a timeout raises TimeoutError. */
static inline int wait_end_or_raise(const Wait *wait, int outcome)
{
    int status = wait_end(wait, outcome);
    if (unlikely(status == 0))
        PyErr_SetString(PyExc_TimeoutError, "timed out");
    return status > 0 ? 0 : -1;
}

PyObject *threads_yield_now(PyObject *module, PyObject *unused);
PyObject *threads_sleep(PyObject *module, PyObject *seconds);

/* local.c */

extern PyTypeObject Local_Type;

/* locks.c */

/* How every object that C threads can share begins. */
typedef struct {
    PyObject_HEAD
    void *address;       /* of the C object */
    atomic_bool exposed; /* C code may have the address */
    PyObject *weakrefs;
} Shared;

/* Live objects that are exposed. Any OS thread of the process might use one. */
extern _Atomic size_t exposed_count;

PyObject *shared_get_address(Shared *self, void *unused);
PyObject *shared_get_pointer(Shared *self, void *c_type);
void shared_release(Shared *self);

extern PyTypeObject Lock_Type, RLock_Type, Condition_Type, Semaphore_Type, RWLock_Type, Event_Type;
extern PyTypeObject Holding_Type;

/* channel.c */

extern PyTypeObject Channel_Type;
PyObject *threads_select(PyObject *module, PyObject *args, PyObject *kwargs);

/* io.c */

extern PyTypeObject Descriptor_Type;
PyObject *threads_wait_readable(PyObject *module, PyObject *const *args, Py_ssize_t nargs,
                                PyObject *kwnames);
PyObject *threads_wait_writable(PyObject *module, PyObject *const *args, Py_ssize_t nargs,
                                PyObject *kwnames);
PyObject *threads_wait_for_events(PyObject *module, PyObject *args);
PyObject *threads_forget_fd(PyObject *module, PyObject *fd);

#endif
