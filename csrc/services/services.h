/* What the runtime services share. Each is one file; dispatch.c leads the scheduler's hooks to
 * them.
 *
 * Locks nest in this order: that of signals or of helping, an object, that of engines, and then the
 * scheduler's world and run queues. */
#ifndef QT_SERVICES_SERVICES_H
#define QT_SERVICES_SERVICES_H

#include "qt_runtime.h"
#include "qt_pshared.h"
#include "qt_signals.h"

#include "threads/queues.h"

#pragma GCC visibility push(hidden)

/* dispatch.c */

/* Every service that keeps state or needs a hook calls this first. */
void qt_services_start_(void);

/* Moves a runnable task to where its level now puts it. A host's is moved only by its OS thread. */
void qt_requeue_(qt_task_t *task);

/* After a change to the level of a task, which the caller keeps from going away. */
void qt_relevel_(qt_task_t *task);

/* calloc, leaving errno alone. */
void *qt_zeroed_(size_t size);

/* signals.c. C threads have signals of their own, and so have the tasks of a language runtime. */

typedef struct {
    void (*run)(qt_task_t *self, int number); /* calls the handler */
    _Atomic qt_signal_set_t pending;          /* for the process */
    qt_link_t listeners;                      /* of qt_listener_t */
} qt_signal_family_t;

extern qt_signal_family_t qt_runtime_signals_;

typedef struct qt_listener {
    qt_task_t *task;
    _Atomic qt_signal_set_t unmasked;
    qt_link_t link; /* in its family's list, unless that is from before a fork */
    uint32_t epoch;
} qt_listener_t;

/* For the task itself, or with the lock of signals.c. */
static inline qt_signal_set_t qt_unmasked(qt_task_t *task)
{
    return task->listener ? atomic_load(&task->listener->unmasked) : 0;
}

/* For the caller. Handles what is then pending and unmasked. ENOMEM or 0. */
int qt_signals_change_mask_(qt_task_t *self, qt_signal_set_t mask, qt_signal_set_t unmask);

/* Make a signal pending for one task, or for any of the runtime's. */
void qt_signals_send_(qt_task_t *task, int number);
void qt_signals_raise_(int number);

/* A task that has unmasked any must call this before it goes away. */
void qt_signals_end_(qt_task_t *task);

/* In the child of a fork, for the task that forked. */
void qt_signals_carry_on_(qt_task_t *self);

void qt_signals_deliver_(qt_task_t *self);
qt_time_t qt_signals_monitor_(void);
void qt_signals_after_fork_(void);

/* pshared.c and watch.c */

/* `flags` are those of qt_arm. */
int qt_pshared_mutex_lock_(qt_task_t *self, qt_pshared_mutex_t *mutex, unsigned flags,
                           qt_time_t deadline);
int qt_pshared_mutex_unlock_(qt_task_t *self, qt_pshared_mutex_t *mutex);
int qt_pshared_mutex_recover_(qt_task_t *self, qt_pshared_mutex_t *mutex);
int qt_pshared_mutex_relock_(qt_task_t *self, qt_pshared_mutex_t *mutex);   /* 0 or EOWNERDEAD */
bool qt_pshared_mutex_is_held_(qt_task_t *self, qt_pshared_mutex_t *mutex); /* null: by anyone */
int qt_pshared_sema_wait_(qt_task_t *self, qt_pshared_sema_t *sema, qt_time_t deadline);
void qt_pshared_cond_notify_(qt_pshared_cond_t *cond, uint32_t count);

/* The first half of qt_pshared_cond_wait, for a caller that holds the mutex. */
int qt_pshared_cond_release_and_wait_(qt_task_t *self, qt_pshared_cond_t *cond,
                                      qt_pshared_mutex_t *mutex, qt_time_t deadline);

/* What a wait on a shared word is for. */
typedef struct {
    const char *verb;
    /* How many of this process's waiters could now go on. `word` starts the object. With `thorough`
     * it may take some microseconds. */
    uint64_t (*due)(void *word, uint32_t mark, bool thorough);
    qt_time_t patrol; /* how often to ask that, though the word has not changed */
} qt_watch_kind_t;

/* Sleeps while *word is `seen`; 0 may be spurious. `mark` is for `due`, and if those of a word's
 * waiters differ, its next change wakes them all. */
int qt_watch_wait_(qt_task_t *self, _Atomic uint32_t *word, uint32_t seen, uint32_t mark,
                   const qt_watch_kind_t *kind, unsigned flags, qt_time_t deadline);

/* engine.c. These serve hosted tasks too. */

int qt_engine_enter_(qt_task_t *self, qt_engine_t *engine);
int qt_engine_inherit_(qt_task_t *child, qt_task_t *parent);
void qt_engine_leave_(qt_task_t *task);
bool qt_engine_gate_(qt_task_t *task, bool starting);
void qt_engine_park_(qt_task_t *self);
bool qt_engine_yield_(qt_task_t *self);
void qt_engine_relevel_(qt_task_t *task);
void qt_engines_after_fork_(void);

/* With `displaced`, the worker or host has something more urgent than the engine to run. */
void qt_engine_safepoint_(qt_task_t *self, bool displaced);

/* freeze.c */

/* qt_world_stop, which gives EINTR if `interrupted` is true when it is asked now and then. */
int qt_world_stop_(qt_time_t deadline, bool (*interrupted)(void *), void *argument);

/* Leaves regions and resumes the world, down to those depths. */
void qt_freeze_unwind_(unsigned regions, unsigned stops);

/* messages.c */

int qt_worker_call_(qt_task_t *self, int worker, qt_thread_function_t *function, void *argument,
                    void **result, qt_time_t deadline);

#pragma GCC visibility pop

#endif
