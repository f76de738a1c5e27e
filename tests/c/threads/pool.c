/* The pool's size, and work stealing. */
#include "threads/common.h"

static _Atomic int arrived;

static void *meet_without_blocking(void *count)
{
    arrived++;
    while (arrived < NUMBER(count))
        continue;
    return NULL;
}

static void idle_workers_steal(void)
{
    qt_thread_t a = spawn(meet_without_blocking, WORD(3)),
                b = spawn(meet_without_blocking, WORD(3));
    meet_without_blocking(WORD(3));
    join(a), join(b);
    CHECK(qt_threads_stats().steals >= 2 && qt_threads_stats().workers >= 3);
}

static int ends[2];

static void *read_in_the_kernel(void *unused)
{
    char byte;
    CHECK(read(ends[0], &byte, 1) == 1);
    return unused;
}

static void *write_bytes(void *count)
{
    CHECK(qt_threads_stats().workers > (unsigned)NUMBER(count));
    CHECK(write(ends[1], "12345678", (size_t)NUMBER(count)) == NUMBER(count));
    return NULL;
}

static void the_pool_grows_when_stuck_and_shrinks_when_idle(void)
{
    qt_thread_t readers[5];
    OK(pipe(ends));
    OK(qt_threads_set_concurrency(1));
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < COUNT_OF(readers); i++)
            readers[i] = await_state(spawn(read_in_the_kernel, NULL), QT_THREAD_ACTIVE);
        join(spawn(write_bytes, WORD(COUNT_OF(readers))));
        for (size_t i = 0; i < COUNT_OF(readers); i++)
            join(readers[i]);
        OK(qt_threads_set_idle_time(MILLISECOND));
        while (qt_threads_stats().workers)
            nap();
    }
}

static _Atomic bool rescued;

static void *yield_until_rescued(void *unused)
{
    arrived++;
    while (!rescued)
        qt_thread_yield();
    return unused;
}

static void *unblock_spawner(void *unused)
{
    rescued = true;
    CHECK(write(ends[1], "x", 1) == 1);
    return unused;
}

static void a_thread_behind_a_stuck_worker_moves_to_a_busy_one(void)
{
    OK(pipe(ends));
    qt_thread_t yielder = spawn(yield_until_rescued, NULL);
    while (!arrived)
        continue;
    qt_thread_t stranded = spawn(unblock_spawner, NULL);
    read_in_the_kernel(NULL);
    join(stranded), join(yielder);
}

static void *compute(void *unused)
{
    for (qt_time_t end = qt_time_after(60 * MILLISECOND); qt_time_now() < end;)
        continue;
    return unused;
}

static void computing_does_not_grow_the_pool(void)
{
    qt_thread_t a = spawn(compute, NULL), b = spawn(compute, NULL);
    join(a), join(b);
    CHECK(qt_threads_stats().workers == 1 && qt_threads_stats().concurrency == 1);
    CHECK(qt_threads_set_concurrency(QT_WORKERS_MAX + 1) == EINVAL);
    CHECK(qt_threads_set_idle_time(-1) == EINVAL);
}

MAIN(TEST(idle_workers_steal, 3), TEST(the_pool_grows_when_stuck_and_shrinks_when_idle, 0),
     TEST(a_thread_behind_a_stuck_worker_moves_to_a_busy_one, 2),
     TEST(computing_does_not_grow_the_pool, 1))
