/* Process-shared objects. Each test forks before it has any thread. */
#include "threads/common.h"

#include "qt_pshared.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum { THREADS = 4, ROUNDS = 1000 };

static struct {
    qt_pshared_mutex_t mutex;
    qt_pshared_cond_t cond;
    qt_pshared_sema_t sema, ready;
    long count;
} * shared;

static int memory;

static void map(void)
{
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    CHECK(shared != MAP_FAILED);
}

static void create(void)
{
    CHECK((memory = memfd_create("shared", 0)) >= 0);
    OK(ftruncate(memory, sizeof *shared));
    map();
}

/* The child has the memory at another address only. */
static pid_t start_child(qt_thread_function_t *function)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child)
        return child;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    void *inherited = shared;
    map();
    CHECK(shared != inherited);
    OK(munmap(inherited, sizeof *shared));
    OK(qt_threads_run(function, WORD(1), NULL));
    exit(0);
}

static int reap(pid_t child)
{
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

static void in_both(qt_thread_function_t *function)
{
    create();
    pid_t child = start_child(function);
    OK(qt_threads_run(function, WORD(0), NULL));
    OK(reap(child));
}

static void in_threads(qt_thread_function_t *function, void *argument)
{
    qt_thread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        threads[i] = spawn_with(function, argument, 0, i ? 0 : QT_THREAD_BOUND);
    for (int i = 0; i < THREADS; i++)
        join(threads[i]);
}

static void *increment(void *unused)
{
    for (int i = 0; i < ROUNDS; i++) {
        OK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER));
        long before = shared->count;
        i % 100 ? qt_thread_yield() : nap();
        shared->count = before + 1;
        OK(qt_pshared_mutex_unlock(&shared->mutex));
    }
    return unused;
}

static void *increment_in_threads(void *unused)
{
    in_threads(increment, NULL);
    return unused;
}

static void the_lock_excludes_threads_of_both_processes(void)
{
    in_both(increment_in_threads);
    CHECK(shared->count == 2 * THREADS * ROUNDS);
}

static void *take_turns(void *parity)
{
    OK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER));
    for (int i = 0; i < ROUNDS; i++) {
        while (shared->count % 2 != NUMBER(parity))
            OK(qt_pshared_cond_wait(&shared->cond, &shared->mutex, QT_FOREVER));
        shared->count++;
        parity ? qt_pshared_cond_signal(&shared->cond) : qt_pshared_cond_broadcast(&shared->cond);
    }
    OK(qt_pshared_mutex_unlock(&shared->mutex));
    return NULL;
}

static void the_condition_passes_turns_between_processes(void)
{
    in_both(take_turns);
    CHECK(shared->count == 2 * ROUNDS);
}

static void *post_or_wait(void *posts)
{
    for (int i = 0; i < ROUNDS; i++) {
        if (!posts) {
            OK(qt_pshared_sema_wait(&shared->sema, QT_FOREVER));
        } else if (i % 10 == 0) {
            nap();
            OK(qt_pshared_sema_post(&shared->sema, 10));
        }
    }
    return NULL;
}

static void *post_or_wait_in_threads(void *posts)
{
    in_threads(post_or_wait, posts);
    return NULL;
}

static void the_semaphore_passes_every_post(void)
{
    in_both(post_or_wait_in_threads);
    CHECK(qt_pshared_sema_value(&shared->sema) == 0);
}

static void *hold_until_posted(void *unused)
{
    OK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER));
    OK(qt_pshared_sema_post(&shared->ready, 1));
    OK(qt_pshared_sema_wait(&shared->sema, QT_FOREVER));
    OK(qt_pshared_mutex_unlock(&shared->mutex));
    return unused;
}

static void *lock_and_unlock(void *unused)
{
    (void)unused;
    int result = qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER);
    CHECK(qt_pshared_mutex_unlock(&shared->mutex) == (result == ECANCELED ? EPERM : 0));
    return WORD(result);
}

static pid_t start_holder(void)
{
    create();
    pid_t child = start_child(hold_until_posted);
    OK(qt_pshared_sema_wait(&shared->ready, QT_FOREVER));
    return child;
}

static void *count_workers(void *unused)
{
    (void)unused;
    return WORD(qt_threads_stats().workers);
}

static void a_waiter_leaves_its_worker_to_the_others(void)
{
    pid_t child = start_holder();
    OK(qt_threads_set_concurrency(1));
    qt_thread_t waiter = asleep(spawn(lock_and_unlock, NULL));
    qt_thread_t quitter = asleep(spawn(lock_and_unlock, NULL));
    CHECK(join(spawn(count_workers, NULL)) > 0);
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_NOWAIT) == ETIMEDOUT);
    CHECK(qt_pshared_mutex_lock(&shared->mutex, qt_time_after(MILLISECOND)) == ETIMEDOUT);
    CHECK(qt_pshared_mutex_unlock(&shared->mutex) == EPERM);
    OK(qt_thread_cancel(quitter));
    CHECK(join(quitter) == ECANCELED);
    OK(qt_pshared_sema_post(&shared->sema, 1));
    CHECK(join(waiter) == 0);
    OK(reap(child));
}

static void a_killed_holder_is_reported_to_a_waiter(void)
{
    pid_t child = start_holder();
    qt_thread_t waiter = asleep(spawn(lock_and_unlock, NULL));
    OK(kill(child, SIGKILL));
    CHECK(join(waiter) == EOWNERDEAD); /* though the child is still a zombie */
    reap(child);
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_NOWAIT) == EOWNERDEAD);
    OK(qt_pshared_mutex_recover(&shared->mutex) || qt_pshared_mutex_unlock(&shared->mutex));
    CHECK(lock_and_unlock(NULL) == 0);
}

static void a_killed_holder_is_reported_to_a_later_taker(void)
{
    pid_t child = start_holder();
    OK(kill(child, SIGKILL));
    reap(child);
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_NOWAIT) == EOWNERDEAD);
}

static void a_new_process_with_the_holders_pid_is_not_the_holder(void)
{
    pid_t child = start_holder();
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_NOWAIT) == ETIMEDOUT);
    shared->mutex.opaque[1] ^= (uint64_t)1 << 60; /* the holder started at another time */
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_NOWAIT) == EOWNERDEAD);
    OK(kill(child, SIGKILL));
    reap(child);
}

static void *wait_once(void *unused)
{
    (void)unused;
    OK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER));
    OK(qt_pshared_sema_post(&shared->ready, 1));
    int result = qt_pshared_cond_wait(&shared->cond, &shared->mutex, QT_FOREVER);
    shared->count++;
    OK(qt_pshared_mutex_unlock(&shared->mutex));
    return WORD(result);
}

static void a_killed_waiter_swallows_no_signal(void)
{
    create();
    pid_t child = start_child(wait_once);
    OK(qt_pshared_sema_wait(&shared->ready, QT_FOREVER));
    CHECK(lock_and_unlock(NULL) == 0);
    OK(kill(child, SIGKILL));
    reap(child);
    qt_thread_t waiter = spawn(wait_once, NULL);
    OK(qt_pshared_sema_wait(&shared->ready, QT_FOREVER));
    CHECK(lock_and_unlock(NULL) == 0);
    qt_pshared_cond_signal(&shared->cond);
    CHECK(join(waiter) == 0 && shared->count == 1);
}

static void misuse_is_an_error(void)
{
    create();
    CHECK(qt_pshared_mutex_unlock(&shared->mutex) == EPERM);
    CHECK(qt_pshared_mutex_recover(&shared->mutex) == EPERM);
    CHECK(qt_pshared_cond_wait(&shared->cond, &shared->mutex, QT_FOREVER) == EPERM);
    OK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER));
    CHECK(qt_pshared_mutex_lock(&shared->mutex, QT_FOREVER) == EDEADLK);
    qt_pshared_cond_signal(&shared->cond);
    CHECK(qt_pshared_cond_wait(&shared->cond, &shared->mutex, qt_time_after(1000)) == ETIMEDOUT);
    OK(qt_pshared_mutex_unlock(&shared->mutex));
    OK(qt_pshared_sema_post(&shared->sema, INT64_MAX));
    CHECK(qt_pshared_sema_post(&shared->sema, 1) == EOVERFLOW);
}

static void a_signal_is_for_one_waiter_and_a_broadcast_for_all(void)
{
    qt_thread_t waiters[THREADS];
    create();
    for (int i = 0; i < THREADS; i++) {
        waiters[i] = spawn_with(wait_once, NULL, i, 0);
        OK(qt_pshared_sema_wait(&shared->ready, QT_FOREVER));
        asleep(waiters[i]);
    }
    qt_pshared_cond_signal(&shared->cond);
    CHECK(join(waiters[0]) == 0 && shared->count == 1);
    qt_pshared_cond_broadcast(&shared->cond);
    for (int i = 1; i < THREADS; i++)
        CHECK(join(waiters[i]) == 0);
}

MAIN(TEST(the_lock_excludes_threads_of_both_processes, 0),
     TEST(the_condition_passes_turns_between_processes, 0),
     TEST(the_semaphore_passes_every_post, 0), TEST(a_waiter_leaves_its_worker_to_the_others, 0),
     TEST(a_killed_holder_is_reported_to_a_waiter, 0),
     TEST(a_killed_holder_is_reported_to_a_later_taker, 0),
     TEST(a_new_process_with_the_holders_pid_is_not_the_holder, 0),
     TEST(a_killed_waiter_swallows_no_signal, 0), TEST(misuse_is_an_error, 0),
     TEST(a_signal_is_for_one_waiter_and_a_broadcast_for_all, 0))
