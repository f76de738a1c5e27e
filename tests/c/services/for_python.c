/* C threads for the Python tests, linked against the extension module. */
#define _GNU_SOURCE
#include "qt_runtime.h"
#include "qt_signals.h"

#include <signal.h>

/* Counts in *counter until it is cancelled, with a marker on its stack. */
void *count_at_safepoints(void *counter)
{
    volatile uint64_t marker = 0x6d61726b6572;
    while (!qt_thread_cancelled()) {
        ++*(volatile int64_t *)counter;
        qt_safepoint();
    }
    return (void *)(uintptr_t)marker;
}

void *count_without_safepoints(void *counter)
{
    while (!qt_thread_cancelled())
        ++*(volatile int64_t *)counter;
    return NULL;
}

void *tell_worker(void *addend)
{
    return (void *)((intptr_t)addend + qt_worker_self());
}

void *await_event(void *event)
{
    return (void *)(intptr_t)qt_event_wait(event, QT_FOREVER);
}

void *take_100_steps_in(void *engine)
{
    qt_engine_enter(engine);
    for (int i = 0; i < 100; i++)
        qt_safepoint();
    return NULL;
}

static qt_sema_t *to_post;

static void post(int number)
{
    qt_sema_post(to_post, number == SIGUSR1);
}

/* Posts the semaphore once it is ready, and then for each SIGUSR1, until it is cancelled. */
void *listen_for_usr1(void *semaphore)
{
    to_post = semaphore;
    qt_signal_handle(SIGUSR1, post);
    qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), NULL);
    qt_sema_post(to_post, 1);
    qt_thread_sleep_until(QT_FOREVER);
    qt_signal_handle(SIGUSR1, NULL);
    return NULL;
}
