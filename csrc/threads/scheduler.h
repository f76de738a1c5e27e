/* Where tasks run: the pool's workers, and hosts.
 *
 *   park.c     waking, cancelling and stopping a task of any kind
 *   thread.c   handles, and a C thread's life
 *   worker.c   the switch between C threads
 *   queues.c   the pool's run queues: which one a thread goes in, and which thread is next
 *   preempt.c  asking a worker to switch at its next safepoint
 *   pool.c     idle workers: stealing, sleeping, starting and ending
 *   monitor.c  the OS thread that serves the pool's timers and descriptors, and makes it grow
 *   host.c     a run queue for threads that a language runtime switches itself
 *   world.c    deadlock and fork
 *   guest.c    what the pool owes its process: CPUs, signal masks, and letting it end
 *   hooks.c    what the runtime services need of the scheduler
 *
 * Locks nest in this order: the list of reactors, a reactor, an object, a task's cancel_lock, the
 * world, a run queue. */
#ifndef QT_THREADS_SCHEDULER_H
#define QT_THREADS_SCHEDULER_H

#include "qt_stack.h"
#include "threads/hooks.h"
#include "threads/reactor.h"
#include "threads/runq.h"

#pragma GCC visibility push(hidden)

typedef struct qt_worker qt_worker_t;

/* C threads. */

/* Records are reused but never freed, so a stale handle still leads to a valid lock. */
typedef struct qt_record {
    qt_task_t task;
    qt_t *sp;            /* while it is off its stack; null before the start */
    qt_worker_t *worker; /* while it runs on the pool */
    qt_stack_t *stack;   /* null before the start, and for a bound thread */
    qt_thread_function_t *function;
    void *value; /* the argument, and then the result */
    size_t stack_size;
    _Atomic uint32_t below; /* while it is in the surplus of free records */

    qt_worker_t *home;          /* for QT_HOMED */
    qt_thread_function_t *call; /* and what it is to call, until it has begun to */

    qt_waitq_t joiners;         /* its lock guards the rest, once there is a handle */
    _Atomic qt_thread_t handle; /* 0 while the record is free */
    uint64_t uses;
    uint32_t index;
    uint32_t epoch; /* of the spawn */
    int failure;    /* why it could not start */
    _Atomic bool detached;
    bool ended;
    qt_task_t *caller; /* a joiner that has started it, and is not among `joiners` */
    int own_priority;  /* without `loans` */
    qt_link_t loans;   /* of waiters: one for each helping lock of its own that has any */
    char name[32];

    qt_trace_t *trace;                     /* while it is on its stack, but outside the world */
    const void *first_frame;               /* of a bound thread */
    _Atomic(struct qt_helping *) lends_to; /* the helping lock that it is waiting for */
} qt_record_t;

static inline qt_record_t *qt_record_of(qt_task_t *task)
{
    return QT_CONTAINER(task, qt_record_t, task);
}

/* What each OS thread has. */
typedef struct {
    qt_worker_t *worker; /* null unless it is one */
    qt_task_t *task;   /* what is running on it; null until that is asked, and in an idle worker */
    qt_node_t *recent; /* free records, which it released itself */
    unsigned recent_count;
    bool watched;  /* its exit will be seen */
    qt_task_t own; /* stands for an ordinary OS thread */

    bool inside;             /* it counts in qt_inside_ */
    bool was_inside;         /* before its first region or stop */
    bool closing;            /* it is waiting for a stop of its own to begin */
    unsigned regions, stops; /* how deep it is in each */
    qt_trace_t trace;
} qt_local_t;

/* Null on an ordinary OS thread. */
static inline qt_record_t *qt_running_record(qt_local_t *local)
{
    return local->task && local->task != &local->own ? qt_record_of(local->task) : NULL;
}

/* The result is good until the caller next switches. */
qt_local_t *qt_local_(void);

/* Sees that the calling OS thread's data and free records are released when it exits. */
void qt_watch_exit_(qt_local_t *local);
void qt_release_records_(qt_local_t *local);

/* qt_task_t.block for an OS thread that runs C. */
void qt_block_plain_(qt_task_t *self, qt_time_t deadline);

/* Makes a thread a zombie, and claims its joiners. The record may be reused at once. */
qt_claims_t qt_thread_finish_(qt_local_t *local, qt_record_t *thread, void *result, int failure);

/* `flags` are those of qt_arm. */
int qt_thread_join_(qt_task_t *self, qt_thread_t thread, void **result, unsigned flags,
                    qt_time_t deadline);

/* For a locked thread that has not ended, after a change to `own_priority` or `loans`. */
void qt_thread_rerank_(qt_record_t *thread);

/* Arms `watcher`, which has no stack, to be woken when the thread ends. False if it has already. */
bool qt_thread_watch_(qt_thread_t thread, qt_task_t *watcher);

/* With the record's `joiners` locked, or null for a stale handle. */
qt_record_t *qt_thread_lock_(qt_thread_t thread);

/* All of qt_thread_spawn but for the start, and the caller's engine. */
int qt_thread_make_(qt_record_t **thread, qt_thread_function_t *function, void *argument,
                    const qt_thread_options_t *options);

/* The records, in use or not, by index from 0. Null past the last. */
qt_record_t *qt_record_by_index_(size_t index);

/* What a sleeping thread waits for. False if it is not sleeping. */
bool qt_thread_waits_for_(qt_thread_t thread, const char **verb, const void **object);

/* Workers. */

/* qt_worker_t.attention: reasons to leave the fast path at the next scheduling point. */
enum {
    QT_ATTEND_RESEED = 1 << 0,  /* qt_pool_.seed has changed */
    QT_ATTEND_SHUFFLE = 1 << 1, /* for as long as a seed is in force */
    QT_ATTEND_NEWS = 1 << 2,    /* it may have mail, or the world may be stopping */
    QT_ATTEND_PREEMPT = 1 << 3, /* the running thread is to yield at its next safepoint */
    QT_ATTEND_SLICE = 1 << 4,   /* with QT_ATTEND_PREEMPT: to its equals too */
};

typedef struct {
    void *caught;
    unsigned uncaught;
} qt_cxx_exceptions_t; /* Itanium C++ ABI, 2.2.2 */

/* __cxa_get_globals, if the program has it. */
extern qt_cxx_exceptions_t *(*qt_cxx_exceptions_)(void);

enum { QT_SPARE_STACKS = 256 };

/* Never freed: the next worker to start takes the place of one that ended. */
struct qt_worker {
    _Alignas(64) qt_spin_t lock; /* guards `queue` */
    _Atomic uint32_t attention;
    _Atomic uint32_t turns;         /* counts scheduling points */
    _Atomic uint32_t parks;         /* counts those at which a thread blocked or ended */
    _Atomic(qt_record_t *) running; /* null while it is idle */
    qt_mailbox_t mail;              /* threads that no other worker may run */
    qt_runq_t queue;                /* of plain threads: see queues.c */

    /* Its own OS thread's. */
    qt_local_t *local;
    int *errno_location;
    qt_cxx_exceptions_t *cxx, no_cxx;
    qt_t *idle_sp; /* its original stack, while a thread runs */
    uint64_t shuffle, random;
    bool searching; /* it is counted in qt_pool_.searching */
    unsigned spare_count;
    qt_stack_t *spares[QT_SPARE_STACKS];

    /* Guarded by the world's lock. */
    unsigned index;
    bool alive;
    int tid;                 /* 0 until it has started */
    clockid_t clock;         /* of its CPU time */
    _Atomic uint32_t asleep; /* a futex */
    qt_link_t link;          /* among the sleepers */

    /* The monitor's. */
    uint32_t turns_seen;
    qt_time_t cpu_seen;
    uint32_t slice_turns;  /* `turns`, when it was last seen to have changed */
    qt_time_t slice_start; /* and when that was */
};

typedef struct {
    _Alignas(64) qt_inbox_t inbox; /* plain threads made runnable from outside the pool */
    _Atomic int shared_levels;     /* 1 + the highest level in `ranked` and `helped`, or 0 */
    _Atomic unsigned lowly;        /* living threads whose priority is negative */

    _Alignas(64) qt_spin_t lock; /* guards these two */
    qt_runq_t ranked, helped;

    _Alignas(64) _Atomic unsigned searching; /* awake workers with nothing to run */
    _Atomic unsigned awake;                  /* changed under the world's lock, as is `limit` */
    _Atomic unsigned limit;                  /* on `awake`: concurrency + extra */
    _Atomic uint32_t dozing;                 /* a futex: a searcher is taking a short sleep */
    _Atomic uint64_t seed, steals;

    /* Guarded by the world's lock. */
    _Alignas(64) unsigned concurrency; /* 0 until it is set or needed */
    unsigned extra;                    /* allowed for workers that are stuck in the kernel */
    unsigned alive;
    uint64_t wakeups;
    qt_time_t idle_time;
    qt_link_t sleepers;     /* the latest first, so that the same ones stay idle and end */
    _Atomic unsigned slots; /* how much of qt_workers_ is filled */
} qt_pool_t;

extern qt_pool_t qt_pool_;
extern qt_worker_t *qt_workers_[QT_WORKERS_MAX];

/* Gets the worker of that index to look at its mail, starting it if need be. */
int qt_pool_rouse_(unsigned index);

/* Gets one more worker to look for work, unless one is looking or enough are awake. */
void qt_pool_recruit_(void);

static inline void qt_pool_notify(void)
{
    if (QT_UNLIKELY(atomic_load(&qt_pool_.awake) < atomic_load(&qt_pool_.limit) &&
                    !atomic_load(&qt_pool_.searching)))
        qt_pool_recruit_();
}

bool qt_pool_has_work_(void);

/* Takes no lock, so it holds no worker up, and may be out of date. */
bool qt_pool_has_plain_work_(void);

/* These need the world's lock. */
void qt_pool_set_extra_(unsigned extra);
void qt_pool_add_searcher_(void);
void qt_pool_after_fork_(qt_worker_t *survivor);

/* From the worker's own stack: runs threads until it has none. */
void qt_worker_run_(qt_worker_t *worker);
void qt_worker_free_spares_(qt_worker_t *worker);

/* For the calling C thread. */
void qt_worker_block_(qt_task_t *self, qt_time_t deadline);

/* If `thread`, whose handle is `handle`, is new and next in line, starts it and waits for its
 * result with fewer steps than a join takes. False if it has not done that, or the wait was cut
 * short. */
bool qt_worker_start_and_join_(qt_record_t *self, qt_record_t *thread, qt_thread_t handle);

void qt_worker_yield_(qt_task_t *self);   /* with no word to the services */
void qt_worker_requeue_(qt_task_t *self); /* the same, but it is queued before the next is chosen */
__attribute__((noreturn)) void qt_worker_exit_(qt_record_t *self, void *result);

/* The monitor. */

extern qt_reactor_t qt_monitor_reactor_;
extern _Atomic bool qt_monitor_started_;

int qt_monitor_start_(void);

/* With the world's lock: a worker is awake, so the pool needs watching. */
void qt_monitor_alert_(void);
void qt_monitor_after_fork_(void);

/* Hosts. */

/* Runs tasks that must stay on one OS thread. The runtime that embeds it does the switching. */
struct qt_host {
    qt_runq_t queue;  /* its own OS thread's */
    qt_inbox_t inbox; /* tasks made runnable from any other */
    pthread_t owner;
    bool shuffled;
    uint64_t shuffle;
    unsigned turns;            /* since the last poll */
    long polled_at;            /* by the coarse clock */
    _Atomic uint32_t asleep;   /* cleared by whoever kicks it */
    _Atomic unsigned visitors; /* other OS threads that are waking it */
    qt_reactor_t reactor;
};

/* For the calling OS thread. */
int qt_host_open_(qt_host_t *host);
void qt_host_close_(qt_host_t *host);

/* From any OS thread. */
void qt_host_ready_(qt_host_t *host, qt_task_t *task);
void qt_host_rouse_(qt_host_t *host);

/* Queues what other OS threads have woken and, if it is time to look, timers and descriptors. */
void qt_host_gather_(qt_host_t *host);

static inline void qt_host_gather(qt_host_t *host)
{
    if (QT_UNLIKELY(!qt_inbox_empty(&host->inbox) || QT_PEEK(host->reactor.pending)))
        qt_host_gather_(host);
}

/* The task to run next, or null. */
static inline qt_task_t *qt_host_pop(qt_host_t *host)
{
    qt_task_t *task;
    do {
        if (QT_UNLIKELY(host->shuffled))
            qt_runq_shuffle(&host->queue, &host->shuffle);
        task = qt_runq_pop(&host->queue);
    } while (task && qt_withhold(task));
    return task;
}

/* Sleeps until a task may be runnable, a signal or the deadline. qt_host_drowse_ comes first, and
 * any qt_host_rouse_ after that ends the sleep. */
void qt_host_drowse_(qt_host_t *host);
void qt_host_sleep_(qt_host_t *host, qt_time_t deadline);

/* The world. */

void qt_world_lock_(void);
void qt_world_unlock_(void);
void qt_watch_forks_(void);

/* A signal could come and wake a thread, so there is no deadlock. */
extern _Atomic bool qt_expects_signals_;

/* An OS thread that cannot go on, for as long as *word & mask, unless another one acts. */
typedef struct {
    qt_link_t link;
    _Atomic uint32_t *word;
    uint32_t mask, epoch;
    bool embedded; /* it is a language runtime's */
} qt_sleeper_t;

void qt_sleeper_enter_(qt_sleeper_t *sleeper);
void qt_sleeper_leave_(qt_sleeper_t *sleeper);

/* Whether only the caller could wake anybody. The runtime has `embedded` other OS threads, and
 * `excused` more that it knows to be harmless. If `strict`, any OS thread of the process may be a
 * waker; otherwise only those and our own. Check afterwards that the caller has not been woken. */
bool qt_world_is_stuck_(size_t embedded, size_t excused, bool strict);

/* How long to wait before asking that again. Start from 0. */
static inline qt_time_t qt_next_patience(qt_time_t patience)
{
    return !patience ? 2 * QT_MILLISECOND : patience < QT_SECOND / 2 ? patience * 2 : QT_SECOND;
}

/* The process. */

/* How many CPUs it can keep busy. */
unsigned qt_usable_cpus_(void);

/* The CPUs that its control groups allow, rounded up, or UINT_MAX. `root` is "" but for tests. */
unsigned qt_cpu_quota_(const char *root);

/* For whoever is starting the monitor. */
void qt_guest_arrive_(void);

/* For an OS thread of ours, at its start. One that `runs_threads` takes signals too. */
void qt_guest_settle_(const char *name, bool runs_threads);

/* For the monitor: exits if only the pool keeps the process alive. Returns when it is next due. */
qt_time_t qt_guest_leave_if_last_(void);

/* For the main OS thread, at the start of a process and at its own exit. */
void qt_guest_watch_main_(void);
void qt_guest_lose_main_(void);

#pragma GCC visibility pop

#endif
