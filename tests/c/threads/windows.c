/* Races whose windows are a few instructions wide. These tests reach inside the scheduler to hold
 * them open, or to aim at them. tests/spin has the proofs. */
#include "threads/common.h"

#include "threads/scheduler.h"

#include <signal.h>
#include <sys/time.h>

static _Atomic int stage;

static void *end_when_told(void *unused)
{
    for (stage = 1; stage != 2;)
        sched_yield();
    return unused;
}

static void *nothing(void *unused)
{
    return unused;
}

/* The monitor would make up for a lost wake-up, but by waking a worker, which is counted. */
static void a_worker_looks_once_more_before_it_sleeps(void)
{
    OK(qt_threads_set_concurrency(1));
    for (int priority = 0; priority <= 1; priority++) {
        stage = 0;
        qt_thread_t first = spawn(end_when_told, NULL);
        while (!stage)
            nap();
        qt_world_lock_();
        uint64_t wakeups = qt_pool_.wakeups;
        for (stage = 2; !qt_pool_.searching;)
            usleep(100);
        usleep(20000); /* it gives up its search, and waits for this lock */
        qt_thread_t second = spawn_with(nothing, NULL, priority, 0);
        qt_world_unlock_();
        join(first), join(second);
        CHECK(qt_threads_stats().wakeups == wakeups);
    }
}

static _Atomic(qt_task_t *) victim;
static _Atomic long asked, answered;
static qt_sema_t sema;

static void await_count(_Atomic long *counter, long count)
{
    for (unsigned tries = 0; *counter >= 0 && *counter < count; tries++)
        tries < 2000 ? qt_relax() : (void)sched_yield();
}

static void dawdle(long round)
{
    for (volatile long i = round; i > 0; i--)
        continue;
}

/* Has a new OS thread do its part of as many rounds as fit in a second. */
static void race(void *(*other)(void *), void (*own)(long round))
{
    pthread_t thread;
    OK(pthread_create(&thread, NULL, other, NULL));
    while (!victim)
        sched_yield();
    qt_time_t end = qt_time_after(QT_SECOND);
    for (long round = 1; round % 256 || qt_time_now() < end; round++) {
        asked = round;
        own(round);
        await_count(&answered, round);
    }
    asked = -1;
    OK(pthread_join(thread, NULL));
}

static void *sleep_until_cancelled(void *unused)
{
    victim = qt_self_();
    for (long round = 1; await_count(&asked, round), asked > 0; answered = round++) {
        dawdle(round % 61);
        CHECK(qt_thread_sleep_until(qt_time_after(10 * QT_SECOND)) == ECANCELED);
    }
    return unused;
}

static void cancel_soon(long round)
{
    dawdle(round % 251);
    qt_cancel_(victim);
}

static void a_cancellation_is_not_missed_by_a_thread_that_is_arming(void)
{
    race(sleep_until_cancelled, cancel_soon);
}

static void *wait_twice(void *unused)
{
    sigset_t all;
    OK(sigfillset(&all) || pthread_sigmask(SIG_BLOCK, &all, NULL));
    qt_task_t *self = victim = qt_self_();
    for (long round = 1; await_count(&asked, round), asked > 0; answered = round++) {
        for (unsigned tries = 0; !qt_has(self, QT_CANCEL); tries++)
            tries < 2000 ? qt_relax() : (void)sched_yield();
        CHECK(qt_thread_sleep_until(QT_FOREVER) == ECANCELED);
        OK(qt_sema_wait(&sema, QT_FOREVER));
    }
    return unused;
}

static void cancel_and_post(long round)
{
    (void)round;
    qt_cancel_(victim);
    OK(qt_sema_post(&sema, 1));
}

static void stall(int number)
{
    dawdle(100 * number);
}

/* A timer holds the canceller up at random points. */
static void a_slow_cancellation_ends_only_one_wait(void)
{
    struct sigaction action = {.sa_handler = stall};
    OK(sigaction(SIGALRM, &action, NULL));
    OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL));
    race(wait_twice, cancel_and_post);
}

MAIN(TEST(a_worker_looks_once_more_before_it_sleeps, 0),
     TEST(a_cancellation_is_not_missed_by_a_thread_that_is_arming, 0),
     TEST(a_slow_cancellation_ends_only_one_wait, 0))
