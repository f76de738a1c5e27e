/* Starting, scheduling, stopping and ending threads. */
#include "threads/common.h"

#include "qt_stack.h"

#include <fenv.h>

static char trace[256];

static void note(int letter)
{
    trace[strlen(trace)] = (char)letter;
}

static void *identity(void *argument)
{
    return argument;
}

static void *three_turns(void *letter)
{
    for (int i = 0; i < 3; i++) {
        note((int)NUMBER(letter));
        qt_thread_yield();
    }
    return NULL;
}

static void *wait_for_event(void *event)
{
    return WORD(qt_event_wait(event, QT_FOREVER));
}

static void *leave_early(void *result)
{
    qt_thread_exit(result);
}

static void join_gives_the_result(void)
{
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++) {
        CHECK(join(spawn_with(identity, WORD(42), 0, flags)) == 42);
        CHECK(join(spawn_with(leave_early, WORD(7), 0, flags)) == 7);
    }
    CHECK(qt_thread_self() == 0);
}

static void priorities_go_first_and_equals_take_turns(void)
{
    qt_thread_t threads[] = {
        spawn_with(three_turns, WORD('z'), QT_PRIORITY_MIN, 0),
        spawn_with(three_turns, WORD('a'), 1, 0),
        spawn_with(three_turns, WORD('b'), 1, 0),
        spawn_with(three_turns, WORD('H'), QT_PRIORITY_MAX, 0),
    };
    qt_thread_yield();
    CHECK(strcmp(trace, "HHHababab") == 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join(threads[i]);
    CHECK(strcmp(trace, "HHHabababzzz") == 0);

    int priority;
    OK(qt_thread_set_priority(qt_thread_self(), 5));
    OK(qt_thread_get_priority(qt_thread_self(), &priority));
    qt_thread_t lower = spawn(identity, NULL);
    qt_thread_yield();
    CHECK(priority == 5 && state_of(lower) == QT_THREAD_RUNNABLE);
    join(lower);
}

static void a_thread_passes_through_five_states(void)
{
    qt_event_t event = {0};
    qt_thread_t thread = spawn(wait_for_event, &event);
    CHECK(state_of(qt_thread_self()) == QT_THREAD_ACTIVE);
    CHECK(state_of(thread) == QT_THREAD_RUNNABLE);
    qt_thread_yield();
    CHECK(state_of(thread) == QT_THREAD_SLEEPING);
    OK(qt_thread_stop(thread));
    qt_event_set(&event);
    qt_thread_yield();
    CHECK(state_of(thread) == QT_THREAD_STOPPED);
    OK(qt_thread_resume(thread));
    CHECK(state_of(thread) == QT_THREAD_RUNNABLE);
    qt_thread_yield();
    CHECK(state_of(thread) == QT_THREAD_ZOMBIE);
    join(thread);
}

static void *stop_self(void *step)
{
    ++*(_Atomic int *)step;
    OK(qt_thread_stop(qt_thread_self()));
    ++*(_Atomic int *)step;
    return NULL;
}

static void a_stopped_thread_waits_for_resume(void)
{
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++) {
        _Atomic int step = 0;
        qt_thread_t thread = spawn_with(stop_self, &step, 0, flags | QT_THREAD_SUSPENDED);
        CHECK(qt_thread_join(thread, NULL, qt_time_after(MILLISECOND)) == ETIMEDOUT && step == 0);
        OK(qt_thread_resume(thread));
        while (step == 0)
            nap();
        await_state(thread, QT_THREAD_STOPPED);
        CHECK(step == 1);
        OK(qt_thread_resume(thread));
        join(thread);
        CHECK(step == 2);
    }
}

static void stale_handles_and_bad_arguments_are_errors(void)
{
    qt_event_t event = {0};
    qt_thread_state_t state;
    qt_thread_t old = spawn(identity, NULL), ended = spawn_with(identity, 0, 0, QT_THREAD_DETACHED);
    join(old);
    qt_thread_t reuser = spawn(wait_for_event, &event);
    qt_thread_t stale[] = {old, ended, 0, 12345, UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(stale); i++) {
        CHECK(qt_thread_join(stale[i], NULL, QT_FOREVER) == ESRCH);
        CHECK(qt_thread_cancel(stale[i]) == ESRCH && qt_thread_detach(stale[i]) == ESRCH);
        CHECK(qt_thread_stop(stale[i]) == ESRCH && qt_thread_resume(stale[i]) == ESRCH);
        CHECK(qt_thread_get_state(stale[i], &state) == ESRCH);
        CHECK(qt_thread_set_priority(stale[i], 0) == ESRCH);
    }
    CHECK(qt_thread_join(qt_thread_self(), NULL, QT_FOREVER) == EDEADLK);
    CHECK(qt_thread_set_priority(reuser, QT_PRIORITY_MAX + 1) == EINVAL);
    OK(qt_thread_detach(reuser));
    CHECK(qt_thread_join(reuser, NULL, QT_FOREVER) == EINVAL && qt_thread_detach(reuser) == EINVAL);
    qt_event_set(&event);
    qt_thread_yield();
    CHECK(qt_thread_cancel(reuser) == ESRCH);

    qt_thread_options_t bad[] = {
        {.priority = QT_PRIORITY_MIN - 1}, {.stack_size = 1}, {.flags = 64}};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        CHECK(qt_thread_spawn(NULL, identity, NULL, &bad[i]) == EINVAL);
    CHECK(qt_thread_spawn(NULL, NULL, NULL, NULL) == EINVAL);
}

static void *outlive_a_cancellation(void *event)
{
    CHECK(qt_event_wait(event, QT_FOREVER) == ECANCELED && qt_thread_cancelled());
    nap();
    return WORD(1);
}

static void cancellation_ends_one_wait(void)
{
    qt_event_t never = {0};
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++) {
        qt_thread_t sleeping = asleep(spawn_with(outlive_a_cancellation, &never, 0, flags));
        qt_thread_t unstarted =
            spawn_with(outlive_a_cancellation, &never, 0, flags | QT_THREAD_SUSPENDED);
        OK(qt_thread_cancel(sleeping));
        OK(qt_thread_cancel(unstarted));
        CHECK(join(sleeping) + join(unstarted) == 2 && !qt_thread_cancelled());
    }
}

static qt_key_t key;
static _Atomic intptr_t destroyed;

static void destroy(void *value)
{
    destroyed += NUMBER(value);
}

static void *keep_a_value(void *value)
{
    CHECK(!qt_key_get(key));
    OK(qt_key_set(key, value));
    nap();
    CHECK(qt_key_get(key) == value);
    return NULL;
}

static void specific_data_is_per_thread(void)
{
    pthread_t plain;
    OK(qt_key_create(&key, destroy));
    OK(qt_key_set(key, WORD(1000)));
    qt_thread_t a = spawn(keep_a_value, WORD(1)), b = spawn(keep_a_value, WORD(2));
    OK(pthread_create(&plain, NULL, keep_a_value, WORD(4)));
    join(spawn_with(keep_a_value, WORD(8), 0, QT_THREAD_BOUND));
    join(a);
    join(b);
    OK(pthread_join(plain, NULL));
    CHECK(destroyed == 15 && qt_key_get(key) == WORD(1000));

    qt_key_t old = key;
    OK(qt_key_delete(old));
    OK(qt_key_create(&key, NULL));
    CHECK(!qt_key_get(key) && !qt_key_get(old));
    CHECK(qt_key_set(old, NULL) == EINVAL && qt_key_delete(old) == EINVAL);
    for (int i = 1; i < QT_KEYS_MAX; i++)
        OK(qt_key_create(&key, NULL));
    CHECK(qt_key_create(&key, NULL) == EAGAIN);
}

static _Atomic int migrations;

static void *keep_errno(void *number)
{
    errno = (int)NUMBER(number);
    for (pid_t before = gettid(); migrations < 50; before = gettid()) {
        nap();
        CHECK(errno == NUMBER(number));
        CHECK(close(-1) < 0 && errno == EBADF);
        errno = (int)NUMBER(number);
        migrations += gettid() != before;
        usleep(100); /* holds this worker, so that the others are needed */
    }
    return NULL;
}

static void errno_follows_a_thread_between_workers(void)
{
    qt_thread_t threads[8];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = spawn(keep_errno, WORD(1000 + i));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join(threads[i]);
}

static void *change_rounding(void *mode)
{
    CHECK(fegetround() == FE_TONEAREST);
    fesetround((int)NUMBER(mode));
    qt_thread_yield();
    CHECK(fegetround() == NUMBER(mode));
    return NULL;
}

static void rounding_mode_is_per_thread(void)
{
    qt_thread_t up = spawn(change_rounding, WORD(FE_UPWARD));
    join(spawn(change_rounding, WORD(FE_DOWNWARD)));
    join(up);
    CHECK(fegetround() == FE_TONEAREST);
}

static void *stay_on_one_os_thread(void *unused)
{
    pid_t own = gettid();
    for (int i = 0; i < 20; i++) {
        nap();
        CHECK(gettid() == own);
    }
    return unused ? NULL : WORD(own);
}

static void a_bound_thread_has_its_own_os_thread(void)
{
    CHECK(join(spawn_with(stay_on_one_os_thread, NULL, 0, QT_THREAD_BOUND)) != gettid());
}

static void order_for(uint64_t seed, char *order)
{
    qt_thread_t threads[6];
    memset(trace, 0, sizeof trace);
    qt_threads_set_seed(seed);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = spawn(three_turns, WORD('a' + i));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        join(threads[i]);
    strcpy(order, trace);
}

static void a_seed_gives_one_order(void)
{
    char first[32], again[32], other[32], plain[32];
    order_for(1, first);
    order_for(2, other);
    order_for(1, again);
    order_for(0, plain);
    CHECK(strcmp(first, again) == 0 && strcmp(first, other) != 0 && strlen(other) == 18);
    CHECK(strcmp(plain, "abcdefabcdefabcdef") == 0 && strcmp(first, plain) != 0);
}

static void a_burst_of_threads_shares_a_few_stacks(void)
{
    static qt_thread_t threads[3000];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        threads[i] = spawn(identity, WORD(i));
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(join(threads[i]) == (intptr_t)i);
    CHECK(qt_stack_stats().in_use <= 3);
}

MAIN(TEST(join_gives_the_result, 0), TEST(priorities_go_first_and_equals_take_turns, 1),
     TEST(a_thread_passes_through_five_states, 1), TEST(a_stopped_thread_waits_for_resume, 2),
     TEST(stale_handles_and_bad_arguments_are_errors, 1), TEST(cancellation_ends_one_wait, 2),
     TEST(specific_data_is_per_thread, 2), TEST(errno_follows_a_thread_between_workers, 4),
     TEST(rounding_mode_is_per_thread, 1), TEST(a_bound_thread_has_its_own_os_thread, 1),
     TEST(a_seed_gives_one_order, 1), TEST(a_burst_of_threads_shares_a_few_stacks, 1))
