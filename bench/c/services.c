/* The runtime services, each beside what one would use without it. With the argument "shares", it
 * prints instead what one thread gets beside ten, in per cent: with engines, and with time slices.
 */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_proposal.h"
#include "qt_pshared.h"
#include "qt_runtime.h"
#include "qt_signals.h"

#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { N = 100000, TRIPS = 1000, ROUNDS = 9, MILLISECOND = 1000000 };

#define REPEATED(name, count, ...)        \
    static long name(void)                \
    {                                     \
        for (int i = 0; i < count; i++) { \
            __VA_ARGS__;                  \
        }                                 \
        return count;                     \
    }

static qt_thread_t spawn(qt_thread_function_t *function, intptr_t argument, int priority)
{
    qt_thread_t thread;
    qt_thread_spawn(&thread, function, (void *)argument,
                    &(qt_thread_options_t){.priority = priority});
    return thread;
}

static intptr_t join(qt_thread_t thread)
{
    void *result = NULL;
    qt_thread_join(thread, &result, QT_FOREVER);
    return (intptr_t)result;
}

/* Operations that do not wait. */

static qt_fifo_t *fifo;
static qt_lifo_t *lifo;
static qt_section_t section;
static sigset_t usr1;
static void *item, *volatile ring[64];
static pthread_mutex_t ring_lock = PTHREAD_MUTEX_INITIALIZER;

static struct {
    qt_pshared_mutex_t mutex;
    qt_pshared_sema_t there, back;
    pthread_mutex_t robust;
    sem_t posix_there, posix_back;
} * shared;

REPEATED(use_fifo, N, qt_fifo_push(fifo, NULL); qt_fifo_pop(fifo, &item))
REPEATED(use_lifo, N, qt_lifo_push(lifo, NULL); qt_lifo_pop(lifo, &item))
REPEATED(use_ring, N, pthread_mutex_lock(&ring_lock); ring[i % 64] = NULL;
         pthread_mutex_unlock(&ring_lock); pthread_mutex_lock(&ring_lock); item = ring[i % 64];
         pthread_mutex_unlock(&ring_lock))
REPEATED(use_section, N, qt_section_avert(&section); qt_section_admit(&section))
REPEATED(use_mask, N, qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), NULL);
         qt_signal_mask(QT_SIGNAL_BIT(SIGUSR1), NULL))
REPEATED(use_sigmask, N, pthread_sigmask(SIG_UNBLOCK, &usr1, NULL);
         pthread_sigmask(SIG_BLOCK, &usr1, NULL))
REPEATED(use_pshared, N, qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER);
         qt_pshared_mutex_unlock(&shared->mutex))
REPEATED(use_robust, N, pthread_mutex_lock(&shared->robust); pthread_mutex_unlock(&shared->robust))
REPEATED(use_safepoint, 100 * N, qt_safepoint())

/* Between processes. */

REPEATED(ping, TRIPS, qt_pshared_sema_post(&shared->there, 1);
         qt_pshared_sema_wait(&shared->back, QT_FOREVER))
REPEATED(pong, TRIPS *ROUNDS, qt_pshared_sema_wait(&shared->there, QT_FOREVER);
         qt_pshared_sema_post(&shared->back, 1))
REPEATED(posix_ping, TRIPS, sem_post(&shared->posix_there); sem_wait(&shared->posix_back))
REPEATED(posix_pong, TRIPS *ROUNDS, sem_wait(&shared->posix_there); sem_post(&shared->posix_back))

static void measure_processes(void)
{
    pthread_mutexattr_t attributes;
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&shared->robust, &attributes);
    sem_init(&shared->posix_there, 1, 0);
    sem_init(&shared->posix_back, 1, 0);
    pid_t child = fork();
    if (child == 0)
        _exit(!pong() || !posix_pong());
    report("C process-shared semaphore, round trip", "qt", ping, ROUNDS);
    report("C process-shared semaphore, round trip", "sem_t", posix_ping, ROUNDS);
    waitpid(child, NULL, 0);
}

/* Frese's stress test. */

static uintptr_t slots[800];
static qt_mutex_t slots_lock;

static void *swap_often(void *argument)
{
    unsigned state = (unsigned)qt_thread_self();
    qt_proposal_t *proposal = argument ? qt_proposal_new() : NULL;
    for (int i = 0; i < 500; i++) {
        uintptr_t *a = &slots[rand_r(&state) % 800], *b = &slots[rand_r(&state) % 800], x, y;
        if (!proposal) {
            qt_mutex_lock(&slots_lock);
            x = *a, *a = *b, *b = x;
            qt_mutex_unlock(&slots_lock);
            continue;
        }
        do {
            qt_proposal_read(proposal, a, &x);
            qt_proposal_read(proposal, b, &y);
            qt_proposal_write(proposal, a, y);
            qt_proposal_write(proposal, b, x);
        } while (qt_proposal_commit(proposal));
    }
    qt_proposal_free(proposal);
    return NULL;
}

static long swap_in_threads(intptr_t proposes)
{
    qt_thread_t threads[100];
    for (int i = 0; i < 100; i++)
        threads[i] = spawn(swap_often, proposes, 0);
    for (int i = 0; i < 100; i++)
        join(threads[i]);
    return 100 * 500;
}

static long swap_by_proposal(void)
{
    return swap_in_threads(1);
}

static long swap_under_lock(void)
{
    return swap_in_threads(0);
}

/* A holder that a hog displaces, on one worker. */

static qt_helping_mutex_t helping;
static qt_mutex_t plain;

static void lock(void *helps)
{
    helps ? qt_helping_mutex_lock(&helping, QT_FOREVER) : qt_mutex_lock(&plain);
}

static void unlock(void *helps)
{
    helps ? qt_helping_mutex_unlock(&helping) : qt_mutex_unlock(&plain);
}

static void *hog_for(void *nanoseconds)
{
    for (qt_time_t end = qt_time_after((intptr_t)nanoseconds); qt_time_now() < end;)
        qt_safepoint();
    return NULL;
}

static void *time_the_wait(void *helps)
{
    qt_thread_sleep_until(qt_time_after(MILLISECOND / 10)); /* the hog runs meanwhile */
    qt_time_t start = qt_time_now();
    lock(helps);
    intptr_t delay = (intptr_t)(qt_time_now() - start);
    unlock(helps);
    return (void *)delay;
}

static void measure_inversion(int milliseconds, void *helps)
{
    lock(helps);
    qt_thread_t hog = spawn(hog_for, (intptr_t)milliseconds * MILLISECOND, 1);
    qt_thread_t waiter = spawn(time_the_wait, (intptr_t)helps, 2);
    qt_safepoint();
    unlock(helps);
    join(hog);
    printf("C helping lock, wait with a hog of %d ms\t%s\t%ld\n", milliseconds,
           helps ? "qt" : "qt_mutex_t", (long)join(waiter));
}

static void *measure_on_one_worker(void *unused)
{
    fifo = qt_fifo_new(64);
    lifo = qt_lifo_new(64);
    sigaddset(&usr1, SIGUSR1);
    report("C non-blocking queue, push and pop", "qt", use_fifo, ROUNDS);
    report("C non-blocking queue, push and pop", "pthread_mutex_t", use_ring, ROUNDS);
    report("C non-blocking stack, push and pop", "qt", use_lifo, ROUNDS);
    report("C non-blocking stack, push and pop", "pthread_mutex_t", use_ring, ROUNDS);
    report("C section, avert and admit", "qt", use_section, ROUNDS);
    report("C section, avert and admit", "pthread_sigmask", use_sigmask, ROUNDS);
    report("C signal, unmask and mask", "qt", use_mask, ROUNDS);
    report("C signal, unmask and mask", "pthread_sigmask", use_sigmask, ROUNDS);
    report("C process-shared lock, uncontended", "qt", use_pshared, ROUNDS);
    report("C process-shared lock, uncontended", "robust pthread_mutex_t", use_robust, ROUNDS);
    report("C safepoint, nothing pending", "qt", use_safepoint, ROUNDS);
    for (int milliseconds = 10; milliseconds <= 1000; milliseconds *= 10) {
        measure_inversion(milliseconds, &helping);
        measure_inversion(milliseconds, NULL);
    }
    return unused;
}

/* With a worker that is busy, and passes safepoints. */

static _Atomic bool over;
static _Atomic long passed;

static void *hog_until_over(void *unused)
{
    for (; !over; atomic_store_explicit(&passed, 1, memory_order_relaxed))
        qt_safepoint();
    return unused;
}

static void *nothing(void *unused)
{
    return unused;
}

static void await_hog(void)
{
    for (passed = 0; !passed;)
        continue;
}

REPEATED(displace, TRIPS, await_hog(); join(spawn(nothing, 0, 1)))
REPEATED(stop_world, TRIPS, await_hog(); qt_world_stop(QT_FOREVER); qt_world_resume())
REPEATED(call_worker, TRIPS, await_hog(); qt_worker_call(0, nothing, NULL, NULL, QT_FOREVER))

/* Shares of one worker. */

static long steps[2];

static void *take_steps(void *counter)
{
    for (; !over; qt_safepoint())
        ++*(volatile long *)counter;
    return NULL;
}

static void *run_team(void *argument)
{
    intptr_t team = (intptr_t)argument % 2, size = team ? 10 : 1;
    qt_thread_t threads[10];
    qt_engine_t *engine = NULL;
    if ((intptr_t)argument / 2 && qt_engine_create(&engine, NULL, MILLISECOND, 0) == 0)
        qt_engine_enter(engine);
    for (int i = 0; i < size; i++)
        threads[i] = spawn(take_steps, (intptr_t)&steps[team], 0);
    for (int i = 0; i < size; i++)
        join(threads[i]);
    qt_engine_release(engine);
    return NULL;
}

static double share_of_the_lone_thread(bool engines)
{
    over = false;
    steps[0] = steps[1] = 0;
    qt_preempt_configure(1, engines ? 0 : MILLISECOND);
    qt_thread_t teams[] = {spawn(run_team, 2 * engines, 0), spawn(run_team, 2 * engines + 1, 0)};
    qt_thread_sleep_until(qt_time_after(500 * MILLISECOND));
    over = true;
    join(teams[0]);
    join(teams[1]);
    return 100.0 * (double)steps[0] / (double)(steps[0] + steps[1]);
}

int main(int argc, char **argv)
{
    (void)argv;
    qt_threads_set_concurrency(1);
    if (argc > 1) {
        printf("%f\n", share_of_the_lone_thread(true));
        printf("%f\n", share_of_the_lone_thread(false));
        return 0;
    }
    measure_processes();
    qt_threads_run(measure_on_one_worker, NULL, NULL);

    qt_thread_t hog = spawn(hog_until_over, 0, 0);
    report("C spawn from outside, displace a hog, and join", "qt", displace, ROUNDS);
    report("C stop and resume a busy worker", "qt", stop_world, ROUNDS);
    report("C call a busy worker", "qt", call_worker, ROUNDS);
    over = true;
    join(hog);

    qt_threads_set_concurrency(2);
    report("C swaps by proposal, two workers", "qt", swap_by_proposal, ROUNDS);
    report("C swaps by proposal, two workers", "qt_mutex_t", swap_under_lock, ROUNDS);
    return 0;
}
