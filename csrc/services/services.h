/* What the runtime services share. Each is one file; dispatch.c leads the scheduler's hooks to
 * them.
 *
 * A service's own lock comes before all of the scheduler's. */
#ifndef QT_SERVICES_SERVICES_H
#define QT_SERVICES_SERVICES_H

#include "qt_runtime.h"
#include "qt_pshared.h"
#include "qt_signals.h"

#include "threads/scheduler.h"

#pragma GCC visibility push(hidden)

/* dispatch.c */

/* Every service that keeps state calls this first, so that it is told of a fork. */
void qt_services_start_(void);

void qt_services_set_(uint32_t service, bool used);

/* Has every worker's next scheduling point go through the services. */
void qt_alert_workers_(void);

/* Counts the reasons for safepoints to leave their fast path. */
static inline void qt_count_pending(int change)
{
    __atomic_fetch_add(&qt_safepoint_pending_, (unsigned)change, __ATOMIC_SEQ_CST);
}

/* Makes a task runnable, as the next of its priority on the caller's worker or host if it can. */
void qt_run_next_(qt_task_t *task);

/* calloc, leaving errno alone. */
void *qt_zeroed_(size_t size);

/* pin.c: keeping a C thread on its OS thread. */

/* What each OS thread has. */
typedef struct {
    qt_record_t stand_in; /* what qt_self_ gives while pinned; its waits block the OS thread */
    qt_task_t *identity;  /* the thread whose handle and data it has */
    unsigned pins;
    bool had_data;           /* `identity` had thread-specific data before */
    bool handling;           /* it is in a signal handler */
    unsigned regions, stops; /* how deep it is in each */
    bool closing;            /* it is waiting for a stop of its own to begin */
    bool was_inside;         /* before the first of those */
} qt_pin_t;

qt_pin_t *qt_pin_state_(void);

/* These nest, and only the first `identity` counts. The caller must be a C thread. */
void qt_pin_(qt_task_t *identity);
void qt_unpin_(void);

/* The calling C thread, and not its stand-in. Null on an ordinary OS thread. */
qt_record_t *qt_identity_(void);

/* signals.c */

void qt_signals_deliver_(qt_record_t *thread);
void qt_signals_end_(qt_record_t *thread);
void qt_signals_monitor_(void);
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

/* Sleeps while *word is `seen`; 0 may be spurious. A change wakes every waiter of this process if
 * `all`, or else only the first, which must then see to the next. */
int qt_watch_wait_(qt_task_t *self, _Atomic uint32_t *word, uint32_t seen, bool all, unsigned flags,
                   const char *verb, qt_time_t deadline);

/* Changes *word, and tells every process. Safe in a signal handler. */
void qt_watch_ring_(_Atomic uint32_t *word);

/* preempt.c */

extern _Atomic bool qt_preempts_by_priority_;
extern _Atomic int64_t qt_time_slice_;

qt_task_t *qt_preempt_pick_(qt_worker_t *worker, qt_task_t *yielder);
void qt_preempt_picked_(qt_worker_t *worker, qt_task_t *task, qt_task_t *yielder);
void qt_preempt_ready_(qt_worker_t *worker, qt_task_t *task);
void qt_preempt_review_(void);
qt_time_t qt_preempt_monitor_(void);
void qt_preempt_after_fork_(void);

/* Withdraws the request to the worker, and returns its bits. */
uint32_t qt_preempt_dismiss_(qt_worker_t *worker);

/* Turns preemption on, unless it has been configured. */
void qt_preempt_start_(void);

/* At a safepoint of the worker's running thread: whether it must yield. */
bool qt_preempt_is_due_(qt_worker_t *worker, qt_task_t *self);

/* engine.c. These serve hosted tasks too. */

int qt_engine_enter_(qt_task_t *self, qt_engine_t *engine);
int qt_engine_inherit_(qt_task_t *child, qt_task_t *parent);
void qt_engine_leave_(qt_task_t *task);
bool qt_engine_arrive_(qt_task_t *task);
bool qt_engine_gate_(qt_task_t *task);
void qt_engine_park_(qt_task_t *self);
void qt_engine_yield_(qt_task_t *self);
void qt_engines_after_fork_(void);

/* With `displaced`, the worker or host has something more urgent than the engine to run. */
void qt_engine_safepoint_(qt_task_t *self, bool displaced);

/* freeze.c */

/* qt_world_stop, which gives EINTR if `interrupted` is true when it is asked now and then. */
int qt_world_stop_(qt_time_t deadline, bool (*interrupted)(void *), void *argument);

/* Leaves regions and resumes the world, down to those depths. */
void qt_freeze_unwind_(unsigned regions, unsigned stops);
void qt_freeze_after_fork_(void);

/* helping.c */

qt_task_t *qt_helping_pick_(qt_worker_t *worker, qt_task_t *yielder);
void qt_helping_set_priority_(qt_thread_t thread, int priority);
void qt_helping_after_fork_(void);

/* messages.c */

int qt_worker_call_(qt_task_t *self, int worker, qt_thread_function_t *function, void *argument,
                    void **result, qt_time_t deadline);
qt_task_t *qt_messages_pick_(qt_worker_t *worker);
bool qt_messages_gate_(qt_task_t *task);
void qt_messages_end_(qt_task_t *task);

#pragma GCC visibility pop

#endif
