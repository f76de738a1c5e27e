/* All the services at once, at random. The data is plain memory, which each of them has to guard.
 */
#include "threads/common.h"

#include "qt_runtime.h"
#include "qt_signals.h"

#include <signal.h>

enum { THREADS = 12, STEPS = 1500, LOCKS = 3 };

static qt_thread_t threads[THREADS];
static qt_engine_t *engines[3];
static qt_helping_mutex_t locks[LOCKS];
static qt_mutex_t mutex;
static qt_event_t start, end;
static qt_sema_t finished;
static long guarded[LOCKS], handlings, calls[2];
static _Atomic long taken[LOCKS], called;

static void handler(int number)
{
    OK(qt_mutex_lock(&mutex));
    handlings += number == SIGUSR1;
    qt_thread_yield();
    OK(qt_mutex_unlock(&mutex));
}

static void *count_call(void *worker)
{
    qt_thread_yield();
    CHECK(qt_worker_self() == NUMBER(worker));
    calls[NUMBER(worker)]++;
    return worker;
}

/* In order, so that they form chains and never circles. */
static void take_locks_from(int first, unsigned *state)
{
    if (first >= LOCKS)
        return;
    if (qt_helping_mutex_lock(&locks[first], rand_r(state) % 4 ? QT_FOREVER : qt_time_after(20000)))
        return;
    long before = guarded[first];
    rand_r(state) % 2 ? qt_safepoint() : qt_thread_yield();
    take_locks_from(first + 1 + rand_r(state) % 2, state);
    guarded[first] = before + 1;
    taken[first]++;
    OK(qt_helping_mutex_unlock(&locks[first]));
}

static void step(unsigned *state, bool bound)
{
    qt_thread_t other = threads[rand_r(state) % THREADS];
    int number = rand_r(state);
    void *result;
    switch (rand_r(state) % 12) {
    case 0:
        OK(qt_signal_send(other, SIGUSR1));
        break;
    case 1:
        OK(qt_thread_set_priority(other, number % 5 - 2));
        break;
    case 2:
        OK(!bound && qt_engine_enter(number % 4 ? engines[number % 4 - 1] : NULL));
        break;
    case 3:
        OK(qt_worker_call(number % 2, count_call, WORD(number % 2), &result, QT_FOREVER));
        CHECK(result == WORD(number % 2));
        called++;
        break;
    case 4:
        OK(qt_world_enter_region() || qt_world_leave_region());
        OK(number % 16 == 0 && (qt_world_stop(QT_FOREVER) || qt_world_resume()));
        break;
    case 5:
        OK(qt_thread_sleep_until(qt_time_after(number % 30000)));
        break;
    case 6:
        OK(qt_signal_set_mask(number % 4 ? 0 : QT_SIGNAL_ALL, NULL));
        break;
    case 7:
    case 8:
        take_locks_from(number % LOCKS, state);
        break;
    default:
        number % 2 ? qt_safepoint() : qt_thread_yield();
    }
}

static void *do_everything(void *index)
{
    unsigned state = (unsigned)NUMBER(index);
    OK(qt_event_wait(&start, QT_FOREVER));
    for (int i = 0; i < STEPS; i++)
        step(&state, !index);
    OK(qt_sema_post(&finished, 1) || qt_event_wait(&end, QT_FOREVER));
    return NULL;
}

static void every_thread_finishes_and_nothing_is_left_pending(void)
{
    OK(qt_threads_set_concurrency(3) || qt_signal_handle(SIGUSR1, handler));
    for (int i = 0; i < 3; i++)
        OK(qt_engine_create(&engines[i], i == 2 ? engines[1] : NULL, 3 + i, QT_ENGINE_STEPS));
    for (int i = 0; i < THREADS; i++)
        threads[i] = spawn_with(do_everything, WORD(i), 0, i ? 0 : QT_THREAD_BOUND);
    qt_event_set(&start);
    for (int i = 0; i < THREADS; i++)
        OK(qt_sema_wait(&finished, QT_FOREVER));
    qt_event_set(&end);
    for (int i = 0; i < THREADS; i++)
        join(threads[i]);
    for (int i = 0; i < LOCKS; i++)
        CHECK(guarded[i] == taken[i] && taken[i] > 0);
    CHECK(calls[0] + calls[1] == called && handlings > 0);
    while (__atomic_load_n(&qt_safepoint_pending_, __ATOMIC_RELAXED))
        nap();
    for (int i = 0; i < 3; i++)
        qt_engine_release(engines[i]);
}

MAIN(TEST(every_thread_finishes_and_nothing_is_left_pending, 0))
