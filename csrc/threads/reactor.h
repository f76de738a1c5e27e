/* Timers and descriptors. Each host has a reactor; the monitor has the one for everybody else. */
#ifndef QT_THREADS_REACTOR_H
#define QT_THREADS_REACTOR_H

#include "threads/task.h"

#include <pthread.h>

#pragma GCC visibility push(hidden)

typedef struct {
    pthread_mutex_t lock;
    int epoll;
    int kick[2]; /* a pipe; any byte written to it ends a poll */
    /* Timed and descriptor waits. Each counts until its task runs again, so that a task on its way
     * from here to a run queue never looks like a deadlock. */
    _Atomic size_t pending;
    qt_time_t awake_at; /* when the poll in progress will end by itself; 0 between polls */

    qt_timer_t *timers; /* the root of the heap */
    uint64_t serial;

    struct qt_watch **watches; /* by descriptor */
    size_t watch_count;
    size_t watching;    /* descriptor waits */
    size_t unowned;     /* those with no owner, whose descriptor may be closed without a word */
    qt_time_t audit_at; /* when to look for such descriptors, or QT_FOREVER */
    qt_link_t link;     /* among all open reactors */
} qt_reactor_t;

int qt_reactor_open_(qt_reactor_t *reactor);
void qt_reactor_close_(qt_reactor_t *reactor);

/* Async-signal-safe. */
void qt_reactor_kick_(qt_reactor_t *reactor);

/* Wakes what is due, after sleeping until something is, a kick, a signal or `deadline`. It may also
 * return early. One OS thread polls each reactor. */
void qt_reactor_poll_(qt_reactor_t *reactor, qt_time_t deadline);

/* Around the block of an armed task: wakes it with ETIMEDOUT at the deadline. */
void qt_timer_start_(qt_reactor_t *reactor, qt_task_t *self, qt_time_t deadline);
void qt_timer_stop_(qt_reactor_t *reactor, qt_task_t *self);

/* With the lock held: claims the tasks whose time has come. */
void qt_timers_expire_(qt_reactor_t *reactor, qt_time_t now, qt_claims_t *claims);

/* With the lock held: sees that a poll in progress ends by `deadline`. */
void qt_reactor_wake_by_(qt_reactor_t *reactor, qt_time_t deadline);

/* qt_fd_wait. A caller that owns the descriptor can pass an `owner` number that no other open file
 * ever had, and then saves a system call on each wait. It must have just seen EAGAIN, allow for a
 * spurious return, and call qt_fd_forget_ before it closes the descriptor. */
int qt_fd_wait_(qt_task_t *self, int fd, unsigned events, uint64_t owner, qt_time_t deadline);

/* For an owner to add to QT_FD_READ, if it has not been refused, but its last read of a TCP socket
 * came short. The wait returns at once if that may not mean that the socket is empty. */
#define QT_FD_PRESUMED_ 8u

/* Wakes the descriptor's waiters with EBADF, in every reactor. False if it is a reactor's own. */
bool qt_fd_forget_(int fd);

/* For pthread_atfork. In the child every reactor is closed, with `epoll` at -1. */
void qt_reactors_lock_(void);
void qt_reactors_unlock_(void);
void qt_reactors_after_fork_(void);

#pragma GCC visibility pop

#endif
