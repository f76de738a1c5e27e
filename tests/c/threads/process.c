/* What involves the whole process. Sanitizers and emulators add threads and system calls of their
 * own, so these run natively. */
#include "threads/common.h"

#include "seccomp.h"

#include <setjmp.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

static qt_mutex_t mutex;
static qt_event_t event;

static void *identity(void *argument)
{
    return argument;
}

static void *take_mutex(void *unused)
{
    OK(qt_mutex_lock(&mutex));
    OK(qt_mutex_unlock(&mutex));
    return unused;
}

static void *join_own_waiter(void *flags)
{
    qt_thread_t waiter;
    qt_thread_options_t options = {.name = "waiter", .flags = (unsigned)NUMBER(flags)};
    OK(qt_mutex_lock(&mutex));
    OK(qt_thread_spawn(&waiter, take_mutex, NULL, &options));
    join(waiter);
    return NULL;
}

static void deadlock_is_reported(void)
{
    char *text, expected[64];
    size_t size;
    CHECK(qt_threads_run(join_own_waiter, WORD(QT_THREAD_BOUND), NULL) == EDEADLK);
    FILE *file = open_memstream(&text, &size);
    qt_threads_dump(file);
    fclose(file);
    sprintf(expected, "'waiter' is sleeping: waits to acquire lock %p\n", (void *)&mutex);
    CHECK(strstr(text, expected) && strstr(text, "'main' is sleeping: waits to join thread 0x"));
}

static void *set_event_later(void *unused)
{
    usleep(40000);
    qt_event_set(&event);
    return unused;
}

static void *wait_in_every_way(void *argument)
{
    int ends[2];
    pthread_t plain;
    OK(qt_thread_sleep_until(qt_time_after(40 * MILLISECOND)));
    OK(pthread_create(&plain, NULL, set_event_later, NULL));
    OK(qt_event_wait(&event, QT_FOREVER));
    OK(pipe(ends));
    if (fork() == 0) {
        usleep(40000);
        _exit(write(ends[1], "x", 1) != 1);
    }
    OK(qt_fd_wait(ends[0], QT_FD_READ, QT_FOREVER));
    return argument;
}

static void timers_descriptors_and_os_threads_are_no_deadlock(void)
{
    void *result;
    OK(qt_threads_run(wait_in_every_way, WORD(5), &result));
    CHECK(result == WORD(5));
}

static void *fork_and_carry_on(void *unused)
{
    int status;
    OK(qt_mutex_lock(&mutex));
    qt_thread_t waiter = asleep(spawn(take_mutex, NULL));
    pid_t child = fork();
    OK(qt_mutex_unlock(&mutex));
    if (child == 0) {
        nap();
        CHECK(qt_thread_join(waiter, NULL, QT_FOREVER) == ESRCH);
        CHECK(join(spawn(take_mutex, WORD(9))) == 9);
        _exit(0);
    }
    join(waiter);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    return unused;
}

static _Atomic bool done;

static void *churn(void *unused)
{
    while (!done)
        join(spawn(identity, NULL));
    return unused;
}

static void the_child_of_a_fork_has_a_scheduler(void)
{
    qt_thread_t busy = spawn(churn, NULL);
    for (int i = 0; i < 10; i++) {
        fork_and_carry_on(NULL);
        join(spawn(fork_and_carry_on, NULL));
        join(spawn_with(fork_and_carry_on, NULL, 0, QT_THREAD_BOUND));
    }
    done = true;
    join(busy);
}

static void *only_fork(void *unused)
{
    (void)unused;
    return WORD(fork());
}

/* The first join leaves a spare stack, with which the second starts its thread directly. */
static void the_joiner_of_a_thread_that_forks_is_not_in_the_child(void)
{
    int status;
    OK(qt_threads_set_idle_time(0));
    join(spawn(identity, NULL));
    pid_t child = (pid_t)join(spawn(only_fork, NULL));
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

static void spawn_and_join_many(int count)
{
    for (int i = 0; i < count; i++) {
        qt_thread_t detached = spawn_with(identity, NULL, 0, QT_THREAD_DETACHED);
        CHECK(join(spawn(identity, WORD(detached))) == NUMBER(detached));
    }
}

/* The filter is on this worker alone, and kills the process at any call but exit_group. */
static void steady_spawn_and_exit_make_no_system_call(void)
{
    spawn_and_join_many(10);
    filter_call(SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS, 0);
    spawn_and_join_many(100000);
    _exit(0);
}

static long switches_of_other_os_threads(void)
{
    struct rusage all, own;
    OK(getrusage(RUSAGE_SELF, &all) | getrusage(RUSAGE_THREAD, &own));
    return all.ru_nvcsw + all.ru_nivcsw - own.ru_nvcsw - own.ru_nivcsw;
}

static void an_idle_pool_never_wakes(void)
{
    OK(qt_threads_set_idle_time(INT64_MAX));
    spawn_and_join_many(100);
    while (qt_threads_stats().idle < qt_threads_stats().workers)
        nap();
    /* The monitor has one last tick to make. A pool that polled would never pass. */
    for (long before = -1; before != switches_of_other_os_threads(); usleep(150000))
        before = switches_of_other_os_threads();
    CHECK(qt_threads_stats().workers > 0);
}

static void a_thread_with_no_stack_fails_its_join(void)
{
    qt_thread_t thread;
    OK(setrlimit(RLIMIT_AS, &(struct rlimit){8ul << 30, 8ul << 30}));
    OK(qt_thread_spawn(&thread, identity, NULL, &(qt_thread_options_t){.stack_size = 32ul << 30}));
    CHECK(qt_thread_join(thread, NULL, QT_FOREVER) == ENOMEM);
    CHECK(join(spawn(identity, WORD(1))) == 1);
}

/* On x86-64 an address that is not canonical faults with the same code as a signal's frame that
 * does not fit. */

static sigjmp_buf recovery;

static void recover(int number)
{
    siglongjmp(recovery, number);
}

static NOINLINE void stray_near_the_end(uintptr_t end)
{
    volatile char frame[100] = {0};
    if (labs((long)(end - (uintptr_t)frame)) > 1000)
        stray_near_the_end(end);
    else
        *(volatile char *)(UINTPTR_MAX / 3) = 0;
    frame[0] = 1;
}

static void *stray(void *size)
{
    uintptr_t page = (uintptr_t)getpagesize(), top = ((uintptr_t)&size + page - 1) & -page;
    if (sigsetjmp(recovery, 1) == SIGSEGV)
        return WORD(5);
    stray_near_the_end(top - (uintptr_t)size);
    return NULL;
}

static void a_wild_pointer_on_a_full_stack_is_no_overflow(void)
{
    OK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = recover}, NULL));
    CHECK(join(spawn(stray, WORD(256 << 10))) == 5);
}

MAIN(TEST(deadlock_is_reported, 0), TEST(timers_descriptors_and_os_threads_are_no_deadlock, 0),
     TEST(the_child_of_a_fork_has_a_scheduler, 0),
     TEST(the_joiner_of_a_thread_that_forks_is_not_in_the_child, 1),
     TEST(steady_spawn_and_exit_make_no_system_call, 1), TEST(an_idle_pool_never_wakes, 0),
     TEST(a_thread_with_no_stack_fails_its_join, 1),
     TEST(a_wild_pointer_on_a_full_stack_is_no_overflow, 0))
