/* The CPU time of each operation with N waiters and with 10 N, for every kind of wait queue. With
 * the argument `idle`, what waits on shared objects cost while nothing happens. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_proposal.h"
#include "qt_pshared.h"
#include "qt_runtime.h"
#include "qt_signals.h"
#include "threads/base.h"

#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

enum { N = 2000, MOST = 10 * N, ROUNDS = 3, IDLE = 1000 };

static qt_thread_t threads[MOST];
static int count;

static double cpu_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

/* Each runs until it waits. Their priorities go round `kinds` of them. */
static void start(int more, qt_thread_function_t *function, int kinds)
{
    for (int i = 0; i < more; i++) {
        qt_thread_options_t options = {.stack_size = 64 << 10, .priority = i % kinds};
        if (qt_thread_spawn(&threads[count++], function, (void *)(intptr_t)i, &options))
            abort();
        qt_thread_yield();
    }
}

static void join_all(void)
{
    for (int i = 0; i < count; i++)
        qt_thread_join(threads[i], NULL, QT_FOREVER);
    count = 0;
}

static qt_mutex_t mutex;
static qt_cond_t cond;
static qt_rwlock_t rwlock;
static qt_event_t event;
static qt_channel_t *channel;
static qt_engine_t *engine;
static qt_helping_mutex_t helping[MOST];
static qt_pshared_mutex_t shared_locks[IDLE];
static qt_pshared_cond_t shared_cond;
static qt_pshared_sema_t shared_semas[MOST];
static qt_sema_t handled;
static int ends[2];

#define BODY(name, ...)                  \
    static void *name(void *argument)    \
    {                                    \
        intptr_t i = (intptr_t)argument; \
        __VA_ARGS__;                     \
        return (void *)i;                \
    }

BODY(take_mutex, qt_mutex_lock(&mutex), qt_mutex_unlock(&mutex))
BODY(await_notice, qt_mutex_lock(&mutex), qt_cond_wait(&cond, &mutex, QT_FOREVER),
     qt_mutex_unlock(&mutex))
BODY(take_rwlock, (i % 3 ? qt_rwlock_read : qt_rwlock_write)(&rwlock, QT_FOREVER),
     qt_rwlock_unlock(&rwlock))
BODY(receive, qt_channel_recv(channel, NULL, QT_FOREVER))
BODY(await_in_time, qt_event_wait(&event, qt_time_after((100 + i * 7919 % 1000) * QT_SECOND)))
BODY(await_descriptor, qt_fd_wait(ends[0], QT_FD_READ, QT_FOREVER))
BODY(take_helping, qt_helping_mutex_lock(helping, QT_FOREVER), qt_helping_mutex_unlock(helping))
BODY(take_own_helping, qt_helping_mutex_lock(&helping[i], QT_FOREVER),
     qt_helping_mutex_unlock(&helping[i]))
BODY(await_in_engine, qt_engine_enter(engine), qt_event_wait(&event, QT_FOREVER), qt_thread_yield())
BODY(listen_for_signal, qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), NULL),
     qt_event_wait(&event, QT_FOREVER))
BODY(take_shared_sema, qt_pshared_sema_wait(shared_semas, QT_FOREVER))
BODY(take_own_shared_sema, qt_pshared_sema_wait(&shared_semas[i], QT_FOREVER))
BODY(take_own_shared_lock, qt_pshared_mutex_lock(&shared_locks[i], QT_FOREVER),
     qt_pshared_mutex_unlock(&shared_locks[i]))
BODY(await_shared_notice, qt_pshared_mutex_lock(shared_locks, QT_FOREVER),
     qt_pshared_cond_wait(&shared_cond, shared_locks, QT_FOREVER),
     qt_pshared_mutex_unlock(shared_locks), qt_sema_post(&handled, 1))

static void lock_of_two_priorities(int n)
{
    qt_mutex_lock(&mutex);
    start(n, take_mutex, 2);
    qt_mutex_unlock(&mutex);
}

static void condition(int n)
{
    start(n, await_notice, 32);
    while (n--)
        qt_cond_signal(&cond);
}

static void readers_and_writers(int n)
{
    qt_rwlock_write(&rwlock, QT_FOREVER);
    start(n, take_rwlock, 2);
    qt_rwlock_unlock(&rwlock);
}

static void receivers(int n)
{
    start(n, receive, 2);
    while (n--)
        qt_channel_send(channel, NULL, QT_FOREVER);
}

static void timers(int n)
{
    start(n, await_in_time, 1);
    qt_event_set(&event);
}

static void descriptor(int n)
{
    if (pipe(ends))
        abort();
    start(n, await_descriptor, 2);
    close(ends[1]);
    join_all();
    qt_fd_close(ends[0]);
}

static void helping_lock(int n)
{
    qt_helping_mutex_lock(helping, QT_FOREVER);
    start(n, take_helping, 1);
    qt_helping_mutex_unlock(helping);
}

static void helping_locks_of_one_holder(int n)
{
    for (int i = 0; i < n; i++)
        qt_helping_mutex_lock(&helping[i], QT_FOREVER);
    start(n, take_own_helping, 1);
    for (int i = 0; i < n; i++)
        qt_helping_mutex_unlock(&helping[i]);
}

static void engine_members(int n)
{
    start(n, await_in_engine, 2);
    qt_event_set(&event);
}

static void note_signal(int number)
{
    qt_sema_post(&handled, number == SIGUSR1);
}

static void listeners(int n)
{
    start(n, listen_for_signal, 1);
    for (int i = 0; i < n; i++) {
        i % 2 ? qt_signal_send(threads[i], SIGUSR1) : raise(SIGUSR1);
        qt_sema_wait(&handled, QT_FOREVER);
    }
    qt_event_set(&event);
}

static void shared_semaphore(int n)
{
    start(n, take_shared_sema, 2);
    while (n--)
        qt_pshared_sema_post(shared_semas, 1);
}

static void shared_semaphores(int n)
{
    start(n, take_own_shared_sema, 1);
    while (n--)
        qt_pshared_sema_post(&shared_semas[n], 1);
}

static void shared_condition(int n)
{
    start(n, await_shared_notice, 1);
    while (n--) {
        qt_pshared_cond_signal(&shared_cond);
        qt_sema_wait(&handled, QT_FOREVER);
    }
}

static void proposal_among_commits(int n)
{
    static uintptr_t slots[MOST], others[MOST];
    uintptr_t value;
    qt_proposal_t *proposal = qt_proposal_new();
    for (int i = 0; i < n; i++) {
        qt_proposal_read(proposal, &slots[i], &value);
        qt_proposal_exchange(&others[i], value);
    }
    qt_proposal_free(proposal);
}

static void compare(const char *row, void (*work)(int n))
{
    for (int round = 0; round < 2 * ROUNDS; round++) {
        int n = round % 2 ? MOST : N;
        qt_event_clear(&event);
        double before = cpu_ns();
        work(n);
        join_all();
        printf("C at scale: %s\t%s\t%f\n", row, n == N ? "a tenth as many" : "qt",
               (cpu_ns() - before) / n);
    }
}

static void *measure_growth(void *unused)
{
    channel = qt_channel_new(0);
    qt_engine_create(&engine, NULL, 100, QT_ENGINE_STEPS);
    qt_signal_handle(SIGUSR1, note_signal);
    compare("waiters of two priorities on a lock", lock_of_two_priorities);
    compare("waiters of 32 priorities on a condition", condition);
    compare("readers and writers", readers_and_writers);
    compare("receivers on a channel", receivers);
    compare("timers", timers);
    compare("waiters on one descriptor", descriptor);
    compare("waiters on a helping lock", helping_lock);
    compare("helping locks of one holder", helping_locks_of_one_holder);
    compare("threads in an engine", engine_members);
    compare("signals among listeners", listeners);
    compare("waiters on one shared semaphore", shared_semaphore);
    compare("waiters on a shared semaphore each", shared_semaphores);
    compare("waiters on a shared condition", shared_condition);
    compare("a proposal's reads among unrelated commits", proposal_among_commits);
    return unused;
}

/* Prints the process's OS threads, and its use of a CPU in percent. */
static void watch_idle(qt_thread_function_t *function)
{
    start(IDLE, function, 1);
    qt_thread_sleep_until(qt_time_after(QT_SECOND / 2));
    double cpu = cpu_ns(), wall = now_ns();
    qt_thread_sleep_until(qt_time_after(2 * QT_SECOND));
    printf("%zu %f\n", qt_count_os_threads_(), 100 * (cpu_ns() - cpu) / (now_ns() - wall));
}

static void *measure_idle(void *unused)
{
    watch_idle(take_own_shared_sema);
    for (int i = 0; i < IDLE; i++) {
        qt_pshared_sema_post(&shared_semas[i], 1);
        qt_pshared_mutex_lock(&shared_locks[i], QT_FOREVER);
    }
    join_all();
    watch_idle(take_own_shared_lock);
    return unused;
}

int main(int argc, char **argv)
{
    (void)argv;
    qt_threads_set_concurrency(1);
    return qt_threads_run(argc > 1 ? measure_idle : measure_growth, NULL, NULL);
}
