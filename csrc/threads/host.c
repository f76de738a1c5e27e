/* A run queue and a reactor for threads that cannot leave their OS thread. Its owner needs no lock;
 * everybody else goes through the inbox. */
#define _GNU_SOURCE
#include "threads/scheduler.h"

#include <string.h>
#include <time.h>

/* A busy host polls after this many turns, or when the coarse clock moves: every few ms. */
#define TURNS_PER_POLL 64

int qt_host_open_(qt_host_t *host)
{
    memset(host, 0, sizeof *host);
    host->owner = pthread_self();
    return qt_reactor_open_(&host->reactor);
}

void qt_host_close_(qt_host_t *host)
{
    for (unsigned tries = 0; atomic_load(&host->visitors); tries++)
        qt_back_off_(tries);
    qt_reactor_close_(&host->reactor);
}

void qt_host_rouse_(qt_host_t *host)
{
    if (!atomic_load(&host->asleep))
        return;
    atomic_fetch_add(&host->visitors, 1); /* or it could wake by itself, and close the pipe */
    if (atomic_exchange(&host->asleep, 0))
        qt_reactor_kick_(&host->reactor);
    atomic_fetch_sub(&host->visitors, 1);
}

void qt_host_ready_(qt_host_t *host, qt_task_t *task)
{
    if (QT_LIKELY(pthread_equal(host->owner, pthread_self()))) {
        if (!qt_has(task, QT_IN_ENGINE) || !qt_hooks_.gate(task, false))
            qt_runq_push(&host->queue, task);
        return;
    }
    /* Once the task is posted it can run and end, and the host with it. */
    atomic_fetch_add(&host->visitors, 1);
    qt_inbox_post(&host->inbox, &task->node);
    qt_host_rouse_(host);
    atomic_fetch_sub(&host->visitors, 1);
}

void qt_host_gather_(qt_host_t *host)
{
    if (!qt_inbox_empty(&host->inbox))
        qt_runq_push_all(&host->queue, qt_inbox_take_oldest_first(&host->inbox));
    if (!QT_PEEK(host->reactor.pending))
        return;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    if (++host->turns >= TURNS_PER_POLL || now.tv_nsec != host->polled_at) {
        host->turns = 0;
        host->polled_at = now.tv_nsec;
        qt_reactor_poll_(&host->reactor, QT_NOWAIT);
    }
}

void qt_host_drowse_(qt_host_t *host)
{
    atomic_store(&host->asleep, 1);
}

void qt_host_sleep_(qt_host_t *host, qt_time_t deadline)
{
    if (qt_inbox_empty(&host->inbox)) {
        qt_sleeper_t sleeper = {.word = &host->asleep, .mask = 1, .embedded = true};
        bool helpless = !QT_PEEK(host->reactor.pending);
        if (helpless)
            qt_sleeper_enter_(&sleeper);
        qt_reactor_poll_(&host->reactor, deadline);
        if (helpless)
            qt_sleeper_leave_(&sleeper);
    }
    host->turns = 0;
    atomic_store(&host->asleep, 0);
}
