/* Preemption at safepoints. */
#include "threads/common.h"

#include "qt_runtime.h"
#include "threads/queues.h"

static _Atomic bool over;
static _Atomic long safepoints[4];

static void *hog(void *index)
{
    while (!over) {
        safepoints[NUMBER(index)]++;
        qt_safepoint();
    }
    return NULL;
}

static qt_thread_t start_hog(int index, int priority)
{
    qt_thread_t thread = spawn_with(hog, WORD(index), priority, 0);
    while (safepoints[index] < 2)
        nap();
    return thread;
}

static void *finish(void *unused)
{
    over = true;
    return unused;
}

static void the_very_next_safepoint_gives_way(void)
{
    qt_safepoint();
    for (int i = 0; i < 100; i++) {
        over = false;
        qt_thread_t urgent = spawn_with(finish, NULL, 1, 0);
        CHECK(!over);
        qt_safepoint();
        CHECK(over);
        join(urgent);
    }
}

static void equals_and_inferiors_do_not_displace(void)
{
    qt_thread_t equal = spawn(finish, NULL), lower = spawn_with(finish, NULL, -1, 0);
    for (int i = 0; i < 1000000; i++)
        qt_safepoint();
    CHECK(!over && !qt_safepoint_pending_);
    join(equal);
    join(lower);
}

static void lowering_a_running_thread_displaces_it(void)
{
    qt_safepoint();
    qt_thread_t equal = spawn(finish, NULL);
    OK(qt_thread_set_priority(qt_thread_self(), -1));
    qt_safepoint();
    CHECK(over);
    join(equal);
}

static qt_thread_t hogs[3];

static void *see_who_was_displaced(void *unused)
{
    CHECK(state_of(hogs[0]) == QT_THREAD_ACTIVE && state_of(hogs[2]) == QT_THREAD_ACTIVE);
    CHECK(state_of(hogs[1]) == QT_THREAD_RUNNABLE);
    return unused;
}

static void the_lowest_running_thread_is_displaced(void)
{
    OK(qt_threads_set_concurrency(3));
    int priorities[] = {2, -5, 1};
    for (int i = 0; i < 3; i++)
        hogs[i] = start_hog(i, priorities[i]);
    for (int i = 0; i < 20; i++) {
        join(spawn_with(see_who_was_displaced, NULL, 5, 0));
        for (long before = safepoints[1]; safepoints[1] == before;)
            nap();
    }
    over = true;
    for (int i = 0; i < 3; i++)
        join(hogs[i]);
}

static void *block_in_region(void *unused)
{
    OK(qt_world_enter_region());
    for (safepoints[1] = 1; !over;)
        usleep(100);
    OK(qt_world_leave_region());
    return unused;
}

static void a_thread_in_a_region_is_passed_over(void)
{
    qt_thread_t blocked = spawn_with(block_in_region, NULL, -1, 0);
    while (!safepoints[1])
        nap();
    qt_thread_t urgent = spawn_with(finish, NULL, 1, 0);
    hog(0);
    join(urgent);
    join(blocked);
}

static void *sleep_and_finish(void *unused)
{
    for (int i = 0; i < 10; i++)
        nap();
    return finish(unused);
}

static void a_thread_that_a_timer_wakes_displaces_a_hog(void)
{
    qt_thread_t urgent = spawn_with(sleep_and_finish, NULL, 1, 0);
    hog(0);
    join(urgent);
}

static void *hog_until_all_have_had_turns(void *index)
{
    static _Atomic int last = -1, turns[4];
    while (turns[0] < 5 || turns[1] < 5 || turns[2] < 5 || turns[3] < 5) {
        if (atomic_exchange(&last, (int)NUMBER(index)) != NUMBER(index))
            turns[NUMBER(index)]++;
        CHECK(!over);
        qt_safepoint();
    }
    return NULL;
}

static void slices_rotate_equals_and_leave_out_inferiors(void)
{
    OK(qt_preempt_configure(0, MILLISECOND));
    qt_thread_t threads[] = {spawn_with(finish, NULL, -1, 0), 0, 0, 0};
    for (int i = 1; i < 4; i++)
        threads[i] = spawn(hog_until_all_have_had_turns, WORD(i));
    hog_until_all_have_had_turns(0);
    for (int i = 0; i < 4; i++)
        join(threads[i]);
}

static void it_can_be_turned_off(void)
{
    CHECK(qt_preempt_configure(1, -1) == EINVAL);
    OK(qt_preempt_configure(0, 0));
    qt_thread_t urgent = spawn_with(finish, NULL, 1, 0);
    qt_safepoint();
    CHECK(!over && !qt_safepoint_pending_);
    OK(qt_preempt_configure(1, 0));
    qt_safepoint();
    CHECK(over);
    join(urgent);
}

static void *find_others_idle(void *unused)
{
    long before = safepoints[1];
    for (int i = 0; i < 1000; i++)
        qt_safepoint();
    CHECK(safepoints[1] == before);
    return finish(unused);
}

/* It waits in the queue of a worker that has a higher thread. */
static void a_plain_thread_displaces_a_low_one_on_another_worker(void)
{
    qt_thread_t low = spawn_with(hog, WORD(1), -1, 0);
    while (!safepoints[1])
        sched_yield();
    qt_thread_t plain = spawn(find_others_idle, NULL);
    while (!over)
        sched_yield();
    join(plain), join(low);
}

static qt_helping_mutex_t lock;

static void *use_everything(void *engine)
{
    OK(qt_engine_enter(engine) || qt_helping_mutex_lock(&lock, QT_FOREVER));
    nap();
    qt_safepoint();
    OK(qt_helping_mutex_unlock(&lock) || qt_world_stop(QT_FOREVER) || qt_world_resume());
    return NULL;
}

static void services_that_are_no_longer_in_use_leave_every_fast_path_open(void)
{
    qt_engine_t *engine;
    qt_thread_t threads[6];
    OK(qt_engine_create(&engine, NULL, 1, QT_ENGINE_STEPS));
    OK(qt_thread_set_priority(qt_thread_self(), -2) || qt_preempt_configure(1, MILLISECOND));
    for (int i = 0; i < 6; i++)
        threads[i] = spawn_with(use_everything, i % 2 ? engine : NULL, i - 3, 0);
    for (int i = 0; i < 6; i++)
        join(threads[i]);
    OK(qt_worker_call(0, finish, NULL, NULL, QT_FOREVER) || qt_preempt_configure(1, 0));
    OK(qt_thread_set_priority(qt_thread_self(), 0));
    nap();
    qt_thread_yield();
    CHECK(qt_worker_is_calm(qt_local_()->worker) && !qt_pool_has_ranks() && !qt_safepoint_pending_);
    CHECK(qt_is_plain(qt_self_()));
    qt_engine_release(engine);
}

MAIN(TEST(the_very_next_safepoint_gives_way, 1), TEST(equals_and_inferiors_do_not_displace, 1),
     TEST(lowering_a_running_thread_displaces_it, 1),
     TEST(the_lowest_running_thread_is_displaced, 0),
     TEST(a_thread_that_a_timer_wakes_displaces_a_hog, 1),
     TEST(slices_rotate_equals_and_leave_out_inferiors, 1),
     TEST(a_thread_in_a_region_is_passed_over, 2), TEST(it_can_be_turned_off, 1),
     TEST(a_plain_thread_displaces_a_low_one_on_another_worker, 2),
     TEST(services_that_are_no_longer_in_use_leave_every_fast_path_open, 1))
