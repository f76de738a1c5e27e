/* Where the runtime services (csrc/services) meet the scheduler.
 *
 * A hook is called only for a task that has asked for it by a bit of its `requests`, so other tasks
 * pay nothing. A program can leave the services out altogether. */
#ifndef QT_THREADS_HOOKS_H
#define QT_THREADS_HOOKS_H

#include "threads/task.h"

#pragma GCC visibility push(hidden)

typedef struct {
    /* For QT_IN_ENGINE: true if the engine keeps a task that has become runnable or, if `starting`,
     * one that was just taken from a run queue. */
    bool (*gate)(qt_task_t *task, bool starting);
    /* For QT_IN_ENGINE: the armed caller is about to block. */
    void (*park)(qt_task_t *self);
    /* For QT_IN_ENGINE: does the yielding, and returns true. */
    bool (*yield)(qt_task_t *self);
    /* For QT_IN_ENGINE: the caller's new thread has not been queued yet. ENOMEM or 0. */
    int (*spawn)(qt_task_t *child, qt_task_t *self);
    /* For QT_SIGNALLED: runs the caller's handlers. */
    void (*deliver)(qt_task_t *self);
    /* For QT_SERVED: the thread is about to become a zombie. */
    void (*end)(qt_task_t *task);
    /* If not null, each time that the monitor wakes. Returns when it wants to be called again. */
    qt_time_t (*monitor)(void);
} qt_hooks_t;

extern qt_hooks_t qt_hooks_;

/* For a task just taken from a run queue: true if it may not run, and is now another's to queue. */
static inline bool qt_withhold(qt_task_t *task)
{
    return qt_has(task, QT_STOP | QT_IN_ENGINE) &&
           (qt_has(task, QT_IN_ENGINE) ? qt_hooks_.gate(task, true) : qt_hold_if_stopped(task));
}

/* Who is in the world: the OS threads that are running C threads at this moment. */

#define QT_WORLD_CLOSED (UINT32_C(1) << 31)

/* A futex: their number, and QT_WORLD_CLOSED while no other may join them. */
extern _Atomic uint32_t qt_inside_;

/* How many are waiting to get in. */
extern _Atomic uint32_t qt_shut_out_;

/* What a collector must know of a C thread that stays on its stack while it is outside. */
typedef struct qt_trace {
    const void *sp;      /* the frames from here to the stack's start are live */
    void *registers[64]; /* a copy of the frames beyond, where the registers were saved */
    size_t count;
} qt_trace_t;

/* Waits for as long as the world is closed. */
void qt_step_in_(void);

/* False if the caller was not inside. */
bool qt_step_out_(void);

/* The same, for a thread whose live frames end at `sp`. */
bool qt_step_out_at_(const void *sp);

/* Gives such an `sp`, and saves every register just beyond it. The function that uses this must be
 * small and not inlined, and must not end in a tail call. */
#define QT_CALLERS_SP() (__builtin_unwind_init(), __builtin_dwarf_cfa())

/* Lets a stop that is waiting for the caller go ahead. */
static inline void qt_obey_world(void)
{
    if (QT_UNLIKELY(atomic_load(&qt_inside_) & QT_WORLD_CLOSED) && qt_step_out_())
        qt_step_in_();
}

#pragma GCC visibility pop

#endif
