/* The helping lock. Delay is counted in the steps that a hog gets meanwhile. */
#include "threads/common.h"

#include "qt_runtime.h"
#include "services/helping.h"

static qt_helping_mutex_t helping, second;
static qt_mutex_t plain;
static _Atomic long hog_steps;
static _Atomic bool held, released, over;

static int priority_of(qt_thread_t thread)
{
    int priority;
    OK(qt_thread_get_priority(thread, &priority));
    return priority;
}

static void lock(void *helps)
{
    OK(helps ? qt_helping_mutex_lock(&helping, QT_FOREVER) : qt_mutex_lock(&plain));
}

static void unlock(void *helps)
{
    OK(helps ? qt_helping_mutex_unlock(&helping) : qt_mutex_unlock(&plain));
}

static void *hog(void *steps)
{
    while (++hog_steps < NUMBER(steps))
        qt_safepoint();
    return NULL;
}

static void *measure_delay(void *helps)
{
    long before = hog_steps;
    lock(helps);
    long delay = hog_steps - before;
    unlock(helps);
    return WORD(delay);
}

/* The caller is the holder. A hog displaces it, and a waiter comes before it has run again. */
static long delay_behind_hog(void *helps, long steps)
{
    hog_steps = 0;
    lock(helps);
    qt_thread_t hogger = spawn_with(hog, WORD(steps), 1, 0);
    qt_thread_t waiter = spawn_with(measure_delay, helps, 2, 0);
    for (int i = 0; i < 100; i++)
        qt_safepoint();
    unlock(helps);
    CHECK(priority_of(qt_thread_self()) == 0);
    join(hogger);
    return join(waiter);
}

static void delay_stays_flat_while_a_plain_locks_grows(void)
{
    for (long steps = 10000; steps <= 1000000; steps *= 10) {
        CHECK(delay_behind_hog(WORD(1), steps) == 0);
        CHECK(delay_behind_hog(NULL, steps) == steps);
    }
}

/* Hogs with no safepoint keep both workers from being idle, so nothing is stolen. */

static _Atomic int waiters_worker = -1, holders_worker = -1;

static void *spin_until_over(void *unused)
{
    for (held = true; !over;)
        continue;
    return unused;
}

static void *hold_and_be_displaced(void *unused)
{
    lock(WORD(1));
    holders_worker = qt_worker_self();
    OK(qt_thread_detach(spawn(spin_until_over, NULL)));
    qt_thread_yield();
    CHECK(qt_worker_self() == waiters_worker && waiters_worker != holders_worker);
    unlock(WORD(1));
    return unused;
}

static void the_waiter_runs_the_holder_on_its_own_worker(void)
{
    qt_thread_t holder = spawn(hold_and_be_displaced, NULL);
    while (!held)
        continue;
    waiters_worker = qt_worker_self();
    qt_thread_t other_hog = spawn(spin_until_over, NULL);
    lock(WORD(1));
    CHECK(qt_worker_self() == waiters_worker);
    over = true;
    unlock(WORD(1));
    join(holder);
    join(other_hog);
}

static void *hold_until_awaited(void *waiter)
{
    lock(WORD(1));
    released = true;
    while (state_of(*(qt_thread_t *)waiter) != QT_THREAD_SLEEPING || waiters_worker < 0)
        continue;
    OK(qt_thread_detach(spawn(spin_until_over, NULL)));
    qt_thread_yield();
    CHECK(qt_worker_self() == waiters_worker);
    unlock(WORD(1));
    return NULL;
}

static void *yield_until_over(void *unused)
{
    for (waiters_worker = qt_worker_self(); !over;)
        qt_thread_yield();
    return unused;
}

static void a_holder_that_is_displaced_later_is_helped_too(void)
{
    qt_thread_t self = qt_thread_self(), holder = spawn(hold_until_awaited, &self);
    while (!released)
        continue;
    qt_thread_t busy = spawn(yield_until_over, NULL);
    lock(WORD(1));
    over = true;
    unlock(WORD(1));
    join(holder);
    join(busy);
}

static void *take_second_then_first(void *unused)
{
    OK(qt_helping_mutex_lock(&second, QT_FOREVER));
    lock(WORD(1));
    OK(qt_helping_mutex_unlock(&second));
    unlock(WORD(1));
    CHECK(priority_of(qt_thread_self()) == 1);
    return unused;
}

static void *take_second(void *unused)
{
    (void)unused;
    int error = qt_helping_mutex_lock(&second, QT_FOREVER);
    return WORD(error ? error : qt_helping_mutex_unlock(&second));
}

static void priority_is_lent_along_a_chain_and_given_back(void)
{
    qt_thread_t self = qt_thread_self();
    lock(WORD(1));
    qt_thread_t middle = asleep(spawn_with(take_second_then_first, NULL, 1, 0));
    CHECK(priority_of(self) == 1);
    qt_thread_t high = asleep(spawn_with(take_second, NULL, 5, 0));
    qt_thread_t highest = asleep(spawn_with(take_second, NULL, 9, 0));
    CHECK(priority_of(middle) == 9 && priority_of(self) == 9);
    OK(qt_thread_cancel(highest));
    CHECK(join(highest) == ECANCELED && priority_of(self) == 5);
    OK(qt_thread_set_priority(self, -3));
    CHECK(priority_of(self) == 5);
    unlock(WORD(1));
    CHECK(priority_of(self) == -3 && join(high) == 0);
    join(middle);
}

/* Lange's invariants, as they read for a lock whose waiters park. */

static int occupants;
static long sections;

static void check_invariants(bool by_holder)
{
    qt_helping_state_t *state = (qt_helping_state_t *)&helping;
    qt_waitq_lock(&state->queue);
    CHECK(state->owner || qt_list_empty(&state->queue.waiters)); /* 2: a helper has an owner */
    CHECK((state->owner == qt_thread_self()) == by_holder);
    int ahead = QT_PRIORITY_MAX;
    QT_LIST_FOREACH (link, &state->queue.waiters) {
        qt_waiter_t *waiter = qt_waiter_of(link);
        CHECK(waiter->task->id != state->owner); /* 6: the owner is no helper */
        CHECK(waiter->priority <= ahead);        /* 5: one helper is first, and the rest wait */
        ahead = waiter->priority;
    }
    bool awaited = !qt_list_empty(&state->queue.waiters);
    int lent = awaited ? qt_waiter_of(state->queue.waiters.next)->priority : QT_PRIORITY_MIN;
    qt_waitq_unlock(&state->queue);
    if (by_holder && qt_threads_stats().concurrency == 1) /* 3: it runs on its helper's terms */
        CHECK(priority_of(qt_thread_self()) >= lent);
}

static void *contend(void *index)
{
    int priority = priority_of(qt_thread_self());
    for (int i = 0; i < 40; i++) {
        check_invariants(false);
        bool hasty = (NUMBER(index) + i) % 5 == 0;
        while (qt_helping_mutex_lock(&helping, hasty ? qt_time_after(20000) : QT_FOREVER))
            hasty = false;
        CHECK(occupants++ == 0); /* 1: one thread is in the critical section */
        for (int step = 0; step < 3; step++) {
            step == 0 && i % 16 == 0 ? nap() : qt_thread_yield();
            check_invariants(true);
        }
        sections++;
        occupants--;
        unlock(WORD(1));
        CHECK(priority_of(qt_thread_self()) == priority);
        qt_thread_yield();
    }
    return NULL;
}

static void *yield_for_ever(void *unused)
{
    while (!over)
        qt_thread_yield();
    return unused;
}

static void invariants_hold_under_shuffled_schedules(void)
{
    for (int seed = 1; seed <= 30; seed++) {
        qt_thread_t threads[8];
        OK(qt_threads_set_concurrency(1 + (unsigned)seed / 11));
        qt_threads_set_seed((uint64_t)seed);
        for (int i = 0; i < 8; i++)
            threads[i] =
                spawn_with(contend, WORD(i), i % 3, i == 7 && seed > 10 ? QT_THREAD_BOUND : 0);
        for (int i = 0; i < 8; i++)
            join(threads[i]);
        CHECK(sections == seed * 8 * 40);
    }
}

static void *hold_among_hogs(void *unused)
{
    lock(WORD(1));
    held = true;
    while (priority_of(qt_thread_self()) < 2)
        qt_thread_yield();
    for (int i = 0; i < 20; i++)
        qt_thread_yield();
    unlock(WORD(1));
    return unused;
}

/* 4: the critical section goes on while any waiter could run. Hogs outrank the holder for good. */
static void the_holder_makes_progress_under_shuffled_schedules(void)
{
    for (int seed = 1; seed <= 30; seed++) {
        qt_thread_t hogs[6];
        OK(qt_threads_set_concurrency(1 + (unsigned)seed / 11));
        qt_threads_set_seed((uint64_t)seed);
        held = over = false;
        qt_thread_t holder = spawn(hold_among_hogs, NULL);
        while (!held)
            nap();
        for (int i = 0; i < 6; i++)
            hogs[i] = spawn_with(yield_for_ever, NULL, 1, 0);
        join(spawn_with(measure_delay, WORD(1), 2, 0));
        over = true;
        join(holder);
        for (int i = 0; i < 6; i++)
            join(hogs[i]);
    }
}

static void *try_both(void *unused)
{
    CHECK(qt_helping_mutex_unlock(&helping) == EPERM);
    CHECK(qt_helping_mutex_lock(&helping, QT_NOWAIT) == ETIMEDOUT);
    CHECK(qt_helping_mutex_lock(&helping, qt_time_after(MILLISECOND)) == ETIMEDOUT);
    return unused;
}

static void misuse_is_an_error(void)
{
    CHECK(qt_helping_mutex_unlock(&helping) == EPERM);
    lock(WORD(1));
    CHECK(qt_helping_mutex_lock(&helping, QT_FOREVER) == EDEADLK);
    join(spawn(try_both, NULL));
    unlock(WORD(1));
}

static void *hold_and_end(void *unused)
{
    OK(qt_helping_mutex_lock(&second, QT_FOREVER));
    while (!over)
        nap();
    return unused;
}

static void a_waiter_lends_its_new_priority_and_outlives_the_holder(void)
{
    qt_thread_t holder = asleep(spawn(hold_and_end, NULL));
    qt_thread_t waiter = asleep(spawn_with(take_second, NULL, 1, 0));
    OK(qt_thread_set_priority(waiter, 7));
    asleep(waiter);
    CHECK(priority_of(holder) == 7);
    over = true;
    join(holder);
    qt_thread_t next = spawn_with(yield_for_ever, NULL, 0, QT_THREAD_SUSPENDED); /* in its record */
    OK(qt_thread_cancel(waiter));
    CHECK(join(waiter) == ECANCELED && priority_of(next) == 0);
    OK(qt_thread_resume(next));
    join(next);
}

static void *hold_until_over(void *mutex)
{
    OK(qt_helping_mutex_lock(mutex, QT_FOREVER));
    yield_for_ever(NULL);
    OK(qt_helping_mutex_unlock(mutex));
    return NULL;
}

static void holders_that_yield_leave_turns_for_their_equals(void)
{
    qt_thread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = spawn(hold_until_over, i % 2 ? &helping : &second);
    for (int i = 0; i < 100; i++)
        qt_thread_yield();
    over = true;
    for (int i = 0; i < 4; i++)
        join(threads[i]);
}

MAIN(TEST(delay_stays_flat_while_a_plain_locks_grows, 1),
     TEST(the_waiter_runs_the_holder_on_its_own_worker, 2),
     TEST(a_holder_that_is_displaced_later_is_helped_too, 2),
     TEST(priority_is_lent_along_a_chain_and_given_back, 1),
     TEST(invariants_hold_under_shuffled_schedules, 0),
     TEST(the_holder_makes_progress_under_shuffled_schedules, 0), TEST(misuse_is_an_error, 0),
     TEST(a_waiter_lends_its_new_priority_and_outlives_the_holder, 1),
     TEST(holders_that_yield_leave_turns_for_their_equals, 1))
