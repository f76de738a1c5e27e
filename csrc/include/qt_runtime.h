/* Control over the scheduler, for language runtimes: preemption, engines, stopping the world, a
 * helping lock, and calls to a given worker. Results and deadlines are as in qt_threads.h.
 * See docs/services.md. */
#ifndef QT_RUNTIME_H
#define QT_RUNTIME_H

#include "qt_threads.h"

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* Safepoints. */

/* Private: not 0 while some thread has something to do at its next safepoint. */
extern unsigned qt_safepoint_pending_;

/* qt_safepoint, for callers that cannot use an inline function. */
void qt_safepoint_poll(void);

/* Here a C thread may be preempted or frozen, or run signal handlers. */
static inline void qt_safepoint(void)
{
    if (__builtin_expect(__atomic_load_n(&qt_safepoint_pending_, __ATOMIC_RELAXED) != 0, 0))
        qt_safepoint_poll();
}

/* Whether a runnable thread displaces the lowest running one below it, and after how many
 * nanoseconds a thread gives way to its equals; 0 is never. The default is (1, 0). */
int qt_preempt_configure(int by_priority, int64_t time_slice);

/* Engines. An engine runs one thread at a time. Its threads and inner engines take turns, and it
 * takes turns with its own neighbours; a turn lasts for the budget. */

typedef struct qt_engine qt_engine_t;

/* Budgets count safepoints, yields and waits, and not nanoseconds. */
#define QT_ENGINE_STEPS 1u

/* `parent` may be null; otherwise `flags` must be the same as its. */
int qt_engine_create(qt_engine_t **engine, qt_engine_t *parent, int64_t budget, unsigned flags);

/* Gives up the caller's pointer. The engine lasts for as long as anything is in it. */
void qt_engine_release(qt_engine_t *engine);

/* Moves the caller to the engine, or out of any for null, and waits for its turn. A new thread
 * starts in the engine of the one that spawns it. EPERM for a thread that cannot leave its worker
 * or OS thread. */
int qt_engine_enter(qt_engine_t *engine);

/* What all the turns that have ended have used, those of inner engines included. */
int64_t qt_engine_used(qt_engine_t *engine);

/* Stopping the world: every C thread, on a worker or bound. */

/* Returns once each of the others is parked, frozen at a safepoint or in a region. This nests, and
 * competing callers take turns. It cannot be cancelled. */
int qt_world_stop(qt_time_t deadline);

/* EPERM unless the caller has stopped it. */
int qt_world_resume(void);

/* Around code that may block, and touches nothing that a stopper would: a stop does not wait for
 * it, and leaving waits for the stop to end. Regions nest; EPERM if there is none to leave. The
 * function that enters one must not return while in it. */
int qt_world_enter_region(void);
int qt_world_leave_region(void);

/* Where a thread may be keeping pointers. */
typedef struct qt_world_stack {
    qt_thread_t thread;
    const void *low, *high; /* the live range; empty before the start and after the end */
    void *const *words;     /* registers, argument or result, data, and a message in transit */
    size_t word_count;
} qt_world_stack_t;

/* Visits every C thread; the caller's own is as it was at qt_world_stop. `words` is a copy that
 * lasts for the visit. EPERM unless the caller has stopped the world. */
int qt_world_each_stack(void (*visit)(const qt_world_stack_t *stack, void *argument),
                        void *argument);

/* A lock whose waiters lend their priority and their workers to the holder. Valid when zero. */

typedef struct qt_helping_mutex {
    uint64_t opaque[10];
} qt_helping_mutex_t;

/* EDEADLK if the caller holds it. */
int qt_helping_mutex_lock(qt_helping_mutex_t *mutex, qt_time_t deadline);

/* EPERM unless the caller holds it. It may yield to the next holder. */
int qt_helping_mutex_unlock(qt_helping_mutex_t *mutex);

/* Message boxes. Workers are numbered from 0; those below the concurrency always exist. */

/* The caller's worker at this moment, or -1. */
int qt_worker_self(void);

/* Runs the function as a thread that stays on that worker, from the worker's next safepoint or
 * switch, and waits for it. `result` may be null. Once the function has started, the deadline no
 * longer counts, and a cancellation is passed on to it. ESRCH for an unknown worker. EDEADLK
 * from a signal handler or a region, or with the world stopped. */
int qt_worker_call(int worker, qt_thread_function_t *function, void *argument, void **result,
                   qt_time_t deadline);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
