/* What other work costs beside a plain yield, on one worker: spawning, and services that the
 * yielding threads do not use. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_runtime.h"

enum { N = 5000, BATCH = 100, LOCKS = 1000, ROUNDS = 100 };

static qt_thread_t spawn(qt_thread_function_t *function, void *argument)
{
    qt_thread_t thread;
    qt_thread_spawn(&thread, function, argument, NULL);
    return thread;
}

static void join(qt_thread_t thread)
{
    qt_thread_join(thread, NULL, QT_FOREVER);
}

static void *yield_often(void *unused)
{
    for (int i = 0; i < N; i++)
        qt_thread_yield();
    return unused;
}

static long yield_twice(void)
{
    qt_thread_t other = spawn(yield_often, NULL);
    yield_often(NULL);
    join(other);
    return N;
}

static long yield(void)
{
    return 2 * yield_twice();
}

static void *nothing(void *unused)
{
    return unused;
}

static long spawn_singly(void)
{
    for (int i = 0; i < N; i++)
        join(spawn(nothing, NULL));
    return N;
}

static long spawn_in_batches(void)
{
    qt_thread_t threads[BATCH];
    for (int batch = 0; batch < N / BATCH; batch++) {
        for (int i = 0; i < BATCH; i++)
            threads[i] = spawn(nothing, NULL);
        for (int i = 0; i < BATCH; i++)
            join(threads[i]);
    }
    return N;
}

static qt_event_t event;

static void *hold(void *lock)
{
    qt_helping_mutex_lock(lock, QT_FOREVER);
    qt_event_wait(&event, QT_FOREVER);
    qt_safepoint();
    qt_helping_mutex_unlock(lock);
    return NULL;
}

static void *measure(void *unused)
{
    static qt_helping_mutex_t locks[LOCKS];
    static qt_thread_t threads[2 * LOCKS];
    const char *singly = "C spawn and join singly, against yields";
    const char *batches = "C spawn and join by the 100, against yields";
    const char *beside = "C yield beside 1,000 contended helping locks";
    const char *after = "C yield after safepoints and priorities";
    for (int turn = 0; turn < 5; turn++) {
        report(singly, "qt", spawn_singly, ROUNDS);
        report(singly, "two yields", yield_twice, ROUNDS);
        report(batches, "qt", spawn_in_batches, ROUNDS);
        report(batches, "two yields", yield_twice, ROUNDS);
    }
    report(beside, "before", yield, 5 * ROUNDS);
    report(after, "before", yield, 5 * ROUNDS);
    for (int i = 0; i < 2 * LOCKS; i++)
        qt_thread_spawn(&threads[i], hold, &locks[i / 2],
                        &(qt_thread_options_t){.priority = i % 3});
    qt_thread_sleep_until(qt_time_after(100000000));
    report(beside, "qt", yield, 5 * ROUNDS);
    qt_thread_set_priority(threads[0], -1);
    qt_event_set(&event);
    for (int i = 0; i < 2 * LOCKS; i++)
        join(threads[i]);
    report(after, "qt", yield, 5 * ROUNDS);
    return unused;
}

int main(void)
{
    qt_threads_set_concurrency(1);
    return qt_threads_run(measure, NULL, NULL);
}
