/* Lightweight threads on a pool of workers, and the objects that they block on.
 *
 * Any thread may call any of these: one of ours, or an ordinary OS thread. A function that returns
 * int gives 0 or an errno code, and leaves errno alone. A call that takes a deadline can return
 * ETIMEDOUT or ECANCELED, and has then had no effect. See docs/threads-c.md. */
#ifndef QT_THREADS_H
#define QT_THREADS_H

#include <errno.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* A thread can come back from any blocking call on another OS thread. The C library lets compilers
 * keep the address of errno across calls, so here it is looked up at each use. */
int *qt_errno_location(void);
#ifndef QT_KEEP_ERRNO
#undef errno
#define errno (*qt_errno_location())
#endif

/* Time: nanoseconds of CLOCK_MONOTONIC. */

typedef int64_t qt_time_t;
#define QT_NOWAIT ((qt_time_t)0)
#define QT_FOREVER ((qt_time_t)INT64_MAX)

qt_time_t qt_time_now(void);
qt_time_t qt_time_after(int64_t nanoseconds);

/* Threads. */

/* Never 0. Once the thread has been joined, or has ended detached, every use gives ESRCH. */
typedef uint64_t qt_thread_t;
typedef void *(qt_thread_function_t)(void *argument);

#define QT_PRIORITY_MIN (-32)
#define QT_PRIORITY_MAX 31

typedef enum qt_thread_state {
    QT_THREAD_RUNNABLE,
    QT_THREAD_ACTIVE,
    QT_THREAD_SLEEPING,
    QT_THREAD_STOPPED,
    QT_THREAD_ZOMBIE
} qt_thread_state_t;

#define QT_THREAD_BOUND 1u     /* it has an OS thread of its own */
#define QT_THREAD_DETACHED 2u  /* nobody will join it */
#define QT_THREAD_SUSPENDED 4u /* it starts out stopped */

/* All zero gives the defaults. */
typedef struct qt_thread_options {
    size_t stack_size;
    const char *name; /* for reports; its first 31 bytes are copied */
    int priority;     /* the highest runs first */
    unsigned flags;
} qt_thread_options_t;

/* `thread` and `options` may be null. The stack is allocated when the thread first runs; if there
 * is no memory for it then, the thread ends and qt_thread_join gives ENOMEM. */
int qt_thread_spawn(qt_thread_t *thread, qt_thread_function_t *function, void *argument,
                    const qt_thread_options_t *options);

/* `result` may be null. EDEADLK for the calling thread. */
int qt_thread_join(qt_thread_t thread, void **result, qt_time_t deadline);
int qt_thread_detach(qt_thread_t thread);

/* Ends the caller, as returning `result` would. Aborts on an ordinary OS thread. */
__attribute__((noreturn)) void qt_thread_exit(void *result);

/* 0 on an ordinary OS thread. */
qt_thread_t qt_thread_self(void);

/* Lets the runnable threads of this priority or higher have a turn. */
void qt_thread_yield(void);

/* 0 at the deadline, or ECANCELED. */
int qt_thread_sleep_until(qt_time_t deadline);

/* Makes the thread's present or next wait give ECANCELED, once, and resumes it if it is stopped.
 * qt_thread_cancelled is true in that thread from then on. */
int qt_thread_cancel(qt_thread_t thread);
int qt_thread_cancelled(void);

/* A thread that is running stops when it next yields or waits; the caller stops at once. */
int qt_thread_stop(qt_thread_t thread);
int qt_thread_resume(qt_thread_t thread);

int qt_thread_get_state(qt_thread_t thread, qt_thread_state_t *state);
int qt_thread_get_priority(qt_thread_t thread, int *priority);

/* Applies from the next time that the thread joins a queue. */
int qt_thread_set_priority(qt_thread_t thread, int priority);

/* Thread-specific data. A destructor runs as a thread ends, for a value that is not null. */

typedef uint64_t qt_key_t;
#define QT_KEYS_MAX 128

int qt_key_create(qt_key_t *key, void (*destructor)(void *value));
int qt_key_delete(qt_key_t key);
int qt_key_set(qt_key_t key, void *value);
void *qt_key_get(qt_key_t key);

/* The pool. */

#define QT_WORKERS_MAX 4096

/* Spawns a thread and joins it. EDEADLK if a time comes when no thread of the process can ever
 * wake; the threads then stay as they are, for qt_threads_dump. */
int qt_threads_run(qt_thread_function_t *function, void *argument, void **result);

/* Writes a line for each thread: its state, and what it waits on. */
void qt_threads_dump(FILE *file);

/* How many workers should run at once. 0 is the default: the CPUs that the process may use, within
 * the quota of its control groups. */
int qt_threads_set_concurrency(unsigned workers);

/* How long a worker stays without work before it ends. The default is two seconds. */
int qt_threads_set_idle_time(int64_t nanoseconds);

/* Picks among runnable threads of equal priority at random; 0 goes back to round robin. With one
 * worker, a seed always gives the same order. */
void qt_threads_set_seed(uint64_t seed);

typedef struct {
    unsigned concurrency; /* the hint in force */
    unsigned workers;     /* OS threads in the pool */
    unsigned idle;        /* those that are asleep for want of work */
    uint64_t wakeups;     /* times that a worker was started or woken */
    uint64_t steals;      /* times that one took threads from another */
} qt_threads_stats_t;

qt_threads_stats_t qt_threads_stats(void);

/* Synchronisation. An object that is all zero is ready for use, and none needs destroying.
 * Waiters are served by priority, and then in order of arrival. */

typedef struct qt_mutex {
    uint64_t opaque[6];
} qt_mutex_t;

/* EDEADLK if the caller holds it. qt_mutex_lock cannot be cancelled. */
int qt_mutex_lock(qt_mutex_t *mutex);
int qt_mutex_lock_until(qt_mutex_t *mutex, qt_time_t deadline);

/* EPERM unless the caller holds it. */
int qt_mutex_unlock(qt_mutex_t *mutex);

typedef struct qt_cond {
    uint64_t opaque[4];
} qt_cond_t;

/* Returns with the mutex held, whatever the result, but for EPERM. No wake-up is spurious. */
int qt_cond_wait(qt_cond_t *cond, qt_mutex_t *mutex, qt_time_t deadline);
void qt_cond_signal(qt_cond_t *cond);
void qt_cond_broadcast(qt_cond_t *cond);

typedef struct qt_sema {
    uint64_t opaque[6];
} qt_sema_t;

int qt_sema_wait(qt_sema_t *sema, qt_time_t deadline);

/* EOVERFLOW if the value would pass INT64_MAX. */
int qt_sema_post(qt_sema_t *sema, uint64_t count);
uint64_t qt_sema_value(qt_sema_t *sema);

/* A reader that arrives after a waiting writer waits too, so neither kind starves. */
typedef struct qt_rwlock {
    uint64_t opaque[6];
} qt_rwlock_t;

int qt_rwlock_read(qt_rwlock_t *lock, qt_time_t deadline);
int qt_rwlock_write(qt_rwlock_t *lock, qt_time_t deadline);

/* EPERM if it is free, or another thread holds it for writing. */
int qt_rwlock_unlock(qt_rwlock_t *lock);

typedef struct qt_event {
    uint64_t opaque[4];
} qt_event_t;

int qt_event_wait(qt_event_t *event, qt_time_t deadline);
void qt_event_set(qt_event_t *event);
void qt_event_clear(qt_event_t *event);
int qt_event_is_set(qt_event_t *event);

/* Channels of words. With capacity 0, a send waits for its receiver. */

typedef struct qt_channel qt_channel_t;

/* Null if there is no memory. No thread may be using a channel that is freed. */
qt_channel_t *qt_channel_new(size_t capacity);
void qt_channel_free(qt_channel_t *channel);

/* EPIPE once the channel is closed; a receiver first gets what is in the buffer. */
int qt_channel_send(qt_channel_t *channel, void *value, qt_time_t deadline);
int qt_channel_recv(qt_channel_t *channel, void **value, qt_time_t deadline);
void qt_channel_close(qt_channel_t *channel);
size_t qt_channel_length(qt_channel_t *channel);

typedef struct qt_channel_case {
    qt_channel_t *channel; /* null for a case that is never ready */
    int send;              /* or else receive */
    void *value;           /* what to send, or what was received */
} qt_channel_case_t;

/* Carries out exactly one case, at random among those that are ready. `chosen` gets its index, with
 * a result of 0 or EPIPE. */
int qt_channel_select(qt_channel_case_t *cases, size_t count, size_t *chosen, qt_time_t deadline);

/* Descriptors. */

#define QT_FD_READ 1u
#define QT_FD_WRITE 2u

/* Waits until one of `events` would not block. EBADF if the descriptor is closed meanwhile: at once
 * by qt_fd_close, and after a short delay by any other means. */
int qt_fd_wait(int fd, unsigned events, qt_time_t deadline);
int qt_fd_close(int fd);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
