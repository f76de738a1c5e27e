/* What other work costs beside a plain yield, on one worker: spawning, and services that the
 * yielding threads do not use. */
#define _GNU_SOURCE
#define N 5000
#include "basics.h"
#include "bench.h"
#include "qt_runtime.h"

enum { LOCKS = 1000, ROUNDS = 100 };

static long yield_twice(void)
{
    return yield() / 2;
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
