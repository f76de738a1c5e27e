/* Message boxes. */
#include "threads/common.h"

#include "qt_runtime.h"

enum { ROUNDS = 2000 };

static long calls[2]; /* plain memory, each touched by one worker only */
static _Atomic int arrived;
static _Atomic bool over;

static void *count_call(void *worker)
{
    CHECK(qt_worker_self() == NUMBER(worker));
    return WORD(++calls[NUMBER(worker)]);
}

static void *call(int worker, qt_thread_function_t *function, void *argument)
{
    void *result;
    OK(qt_worker_call(worker, function, argument, &result, QT_FOREVER));
    return result;
}

static void *call_the_other(void *unused)
{
    int self = qt_worker_self(), other = 1 - self;
    for (int round = 1; round <= ROUNDS; round++) {
        /* Both hold their workers until both are about to call. */
        for (arrived++; arrived < 2 * round; sched_yield())
            qt_safepoint();
        CHECK(NUMBER(call(other, count_call, WORD(other))) == round && qt_worker_self() == self);
    }
    return unused;
}

static void *call_from(void *worker)
{
    return call((int)NUMBER(worker), call_the_other, NULL);
}

static void two_workers_call_each_other_at_once(void)
{
    qt_thread_t threads[] = {spawn(call_from, WORD(0)), spawn(call_from, WORD(1))};
    join(threads[0]);
    join(threads[1]);
    CHECK(calls[0] == ROUNDS && calls[1] == ROUNDS);
}

static void *bounce(void *depth)
{
    int self = qt_worker_self();
    qt_thread_yield();
    nap();
    intptr_t below = depth ? NUMBER(call((self + 1) % 4, bounce, WORD(NUMBER(depth) - 1))) : 0;
    CHECK(qt_worker_self() == self);
    return WORD(below + self);
}

static void calls_nest_and_stay_on_their_workers(void)
{
    CHECK(NUMBER(call(0, bounce, WORD(39))) == 10 * (0 + 1 + 2 + 3));
}

static void *hog(void *polls)
{
    for (arrived = 1; !over;)
        if (polls)
            qt_safepoint();
    return NULL;
}

static void a_busy_worker_answers_at_a_safepoint(void)
{
    OK(qt_threads_set_concurrency(1));
    qt_thread_t thread = spawn_with(hog, WORD(1), QT_PRIORITY_MAX, 0);
    while (!arrived)
        nap();
    for (int i = 1; i <= 100; i++)
        CHECK(NUMBER(call(0, count_call, 0)) == i);
    over = true;
    join(thread);
    CHECK(!qt_safepoint_pending_);
}

static void a_call_that_times_out_never_runs(void)
{
    OK(qt_threads_set_concurrency(1));
    qt_thread_t thread = spawn(hog, NULL);
    while (!arrived)
        nap();
    CHECK(qt_worker_call(0, count_call, 0, NULL, qt_time_after(MILLISECOND)) == ETIMEDOUT);
    over = true;
    join(thread);
    CHECK(NUMBER(call(0, count_call, 0)) == 1);
}

static void *sleep_for_ever(void *unused)
{
    (void)unused;
    arrived = 1;
    return WORD(qt_thread_sleep_until(QT_FOREVER));
}

static void *call_and_be_cancelled(void *unused)
{
    CHECK(NUMBER(call(0, sleep_for_ever, NULL)) == ECANCELED);
    CHECK(qt_thread_sleep_until(QT_FOREVER) == ECANCELED);
    return unused;
}

static void a_cancellation_reaches_a_call_that_has_started(void)
{
    qt_thread_t thread = spawn(call_and_be_cancelled, NULL);
    while (!arrived)
        nap();
    OK(qt_thread_cancel(thread));
    join(thread);
}

static void workers_that_sleep_or_have_ended_are_brought_back(void)
{
    OK(qt_threads_set_concurrency(2) || qt_threads_set_idle_time(20000));
    for (int i = 0; i < 300; i++) {
        CHECK(NUMBER(call(i % 2, count_call, WORD(i % 2))) == i / 2 + 1);
        OK(qt_thread_sleep_until(qt_time_after(i * 1000)));
    }
}

static void misuse_is_an_error(void)
{
    OK(qt_threads_set_concurrency(2));
    CHECK(qt_worker_self() == -1);
    int unknown[] = {-1, 2, QT_WORKERS_MAX, INT32_MAX};
    for (size_t i = 0; i < COUNT_OF(unknown); i++)
        CHECK(qt_worker_call(unknown[i], count_call, NULL, NULL, QT_FOREVER) == ESRCH);
    CHECK(qt_worker_call(0, NULL, NULL, NULL, QT_FOREVER) == EINVAL);
    OK(qt_world_stop(QT_FOREVER));
    CHECK(qt_worker_call(0, count_call, NULL, NULL, QT_FOREVER) == EDEADLK);
    OK(qt_world_resume());
}

static void *leave(void *result)
{
    qt_thread_exit(result);
}

static void a_call_can_end_by_exiting(void)
{
    CHECK(NUMBER(call(0, leave, WORD(7))) == 7);
}

MAIN(TEST(two_workers_call_each_other_at_once, 2), TEST(calls_nest_and_stay_on_their_workers, 4),
     TEST(a_busy_worker_answers_at_a_safepoint, 0), TEST(a_call_that_times_out_never_runs, 0),
     TEST(a_cancellation_reaches_a_call_that_has_started, 2),
     TEST(workers_that_sleep_or_have_ended_are_brought_back, 0), TEST(misuse_is_an_error, 0),
     TEST(a_call_can_end_by_exiting, 0))
