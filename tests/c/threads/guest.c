/* What the pool owes its process. These run natively, as those of process.c do. */
#include "threads/common.h"

#include "seccomp.h"
#include "threads/scheduler.h"

#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/wait.h>

static void *identity(void *argument)
{
    return argument;
}

static int reap(pid_t child)
{
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

/* Signal masks. */

static void *start_and_end_a_program(void *unused)
{
    pid_t child;
    OK(posix_spawnp(&child, "sleep", NULL, NULL, (char *[]){"sleep", "20", NULL}, environ));
    OK(kill(child, SIGUSR1) || kill(child, SIGTERM));
    CHECK(reap(child) == SIGTERM);
    return unused;
}

static void *from_a_worker_that_the_monitor_started(void *unused)
{
    while (qt_threads_stats().wakeups < 2)
        OK(qt_thread_sleep_until(qt_time_after(5 * MILLISECOND)));
    join(spawn_with(start_and_end_a_program, NULL, 0, QT_THREAD_BOUND));
    return start_and_end_a_program(unused);
}

static void programs_inherit_the_mask_of_the_first_spawner(void)
{
    sigset_t blocked;
    OK(sigemptyset(&blocked) || sigaddset(&blocked, SIGUSR1));
    OK(pthread_sigmask(SIG_SETMASK, &blocked, NULL) || qt_threads_set_idle_time(0));
    join(spawn(start_and_end_a_program, NULL));
    join(spawn(from_a_worker_that_the_monitor_started, NULL));
}

static void an_idle_worker_leaves_signals_to_the_program(void)
{
    sigset_t blocked;
    OK(qt_threads_set_idle_time(INT64_MAX));
    join(spawn(identity, NULL));
    while (qt_threads_stats().idle < qt_threads_stats().workers)
        nap();
    usleep(200000); /* from counting as idle to being asleep */
    OK(sigemptyset(&blocked) || sigaddset(&blocked, SIGTERM));
    OK(pthread_sigmask(SIG_BLOCK, &blocked, NULL) || kill(getpid(), SIGTERM));
    CHECK(sigwaitinfo(&blocked, NULL) == SIGTERM);
}

/* Ending. */

static int ends[2];

static void *write_later(void *unused)
{
    OK(qt_thread_sleep_until(qt_time_after(700 * MILLISECOND)));
    CHECK(write(1, "t", 1) == 1);
    return unused;
}

static void *write_and_sleep(void *unused)
{
    write_later(NULL);
    OK(qt_thread_sleep_until(QT_FOREVER));
    return unused;
}

static void *sleep_a_little(void *unused)
{
    nap();
    return unused;
}

static void write_at_exit(void)
{
    join(spawn(sleep_a_little, NULL));
    CHECK(write(1, "e", 1) == 1);
}

static void leave_behind(qt_thread_function_t *pooled, void *(*plain)(void *))
{
    pthread_t thread;
    OK(atexit(write_at_exit) || qt_threads_set_idle_time(plain ? INT64_MAX : 0));
    spawn(pooled, NULL);
    if (plain)
        OK(pthread_create(&thread, NULL, plain, NULL));
    pthread_exit(NULL);
}

/* Runs the test again as a child that writes to `ends`; not by fork alone, after which musl 1.2.3
 * lets no thread outlive the first. In that child this does not return. */
static pid_t in_child(const char *test, qt_thread_function_t *pooled, void *(*plain)(void *))
{
    if (getenv("IS_CHILD"))
        leave_behind(pooled, plain);
    OK(pipe(ends));
    pid_t child = fork();
    if (!child) {
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL) || dup2(ends[1], 1) < 0 || setenv("IS_CHILD", "", 1));
        OK(execl("/proc/self/exe", "guest", test, (char *)NULL));
    }
    OK(close(ends[1]));
    return child;
}

static void check_ending(pid_t child)
{
    char text[4] = "";
    OK(reap(child));
    CHECK(read(ends[0], text, 3) == 2 && strcmp(text, "te") == 0);
}

static void the_process_ends_with_its_last_c_thread(void)
{
    check_ending(in_child(__func__, write_later, NULL));
}

static void the_process_ends_with_its_last_os_thread(void)
{
    check_ending(in_child(__func__, identity, write_later));
}

static void a_process_that_has_only_sleepers_can_be_terminated(void)
{
    char byte;
    pid_t child = in_child(__func__, write_and_sleep, NULL);
    CHECK(read(ends[0], &byte, 1) == 1 && byte == 't');
    usleep(50000); /* its worker ends */
    OK(kill(child, SIGTERM));
    CHECK(reap(child) == SIGTERM);
}

/* CPUs. */

static void *count_cpus(void *unused)
{
    cpu_set_t cpus;
    (void)unused;
    OK(sched_getaffinity(0, sizeof cpus, &cpus));
    return WORD(CPU_COUNT(&cpus));
}

static void keep_to_one_cpu(void)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    OK(sched_setaffinity(0, sizeof one, &one));
}

static void *take_a_nap(void *unused)
{
    nap();
    return unused;
}

static void *spawn_from_one_cpu(void *all)
{
    unsigned quota = qt_cpu_quota_("");
    keep_to_one_cpu();
    OK(qt_threads_set_concurrency(0));
    CHECK(join(spawn(count_cpus, NULL)) == NUMBER(all));
    CHECK(qt_threads_stats().concurrency == (NUMBER(all) < quota ? NUMBER(all) : quota));
    join(spawn(take_a_nap, NULL)); /* so that the monitor has run, and has its CPUs */
    return NULL;
}

static void one_threads_affinity_is_not_the_pools(void)
{
    pthread_t thread;
    void *all = count_cpus(NULL);
    OK(qt_threads_set_idle_time(0));
    OK(pthread_create(&thread, NULL, spawn_from_one_cpu, all) || pthread_join(thread, NULL));
    while (qt_threads_stats().workers)
        nap();
    spawn_from_one_cpu(all);
}

static void the_affinity_of_the_whole_process_is(void)
{
    keep_to_one_cpu();
    OK(qt_threads_set_concurrency(0));
    CHECK(join(spawn(count_cpus, NULL)) == 1 && qt_threads_stats().concurrency == 1);
}

static void write_file(const char *name, const char *text)
{
    char path[128];
    for (const char *slash = name; (slash = strchr(slash + 1, '/')); mkdir(path, 0700))
        snprintf(path, sizeof path, "%.*s", (int)(slash - name), name);
    FILE *file = fopen(name, "w");
    CHECK(file && fputs(text, file) >= 0 && fclose(file) == 0);
}

/* In an empty working directory. */
static void the_tightest_cpu_quota_counts(void)
{
    CHECK(qt_cpu_quota_(".") == UINT_MAX);
    write_file("proc/self/cgroup", "0::/outer/inner\n");
    write_file("sys/fs/cgroup/outer/inner/cpu.max", "max 100000\n");
    CHECK(qt_cpu_quota_(".") == UINT_MAX);
    write_file("sys/fs/cgroup/outer/inner/cpu.max", "800000 100000\n");
    CHECK(qt_cpu_quota_(".") == 8);
    write_file("sys/fs/cgroup/outer/cpu.max", "250000 100000\n");
    CHECK(qt_cpu_quota_(".") == 3);

    write_file("proc/self/cgroup", "4:cpuset:/outer\nnonsense\n3:cpu,cpuacct:/not/mounted\n0::/\n");
    write_file("sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n");
    write_file("sys/fs/cgroup/cpu/cpu.cfs_quota_us", "-1\n");
    CHECK(qt_cpu_quota_(".") == UINT_MAX);
    write_file("sys/fs/cgroup/cpu/cpu.cfs_quota_us", "5000\n");
    CHECK(qt_cpu_quota_(".") == 1);
}

/* Descriptors and sandboxes. */

static void a_stale_descriptor_is_never_the_reactors_own(void)
{
    int stale[3];
    for (int i = 0; i < 3; i++)
        stale[i] = dup(1);
    for (int i = 0; i < 3; i++)
        OK(close(stale[i]));
    for (int i = 0; i < 6; i++)
        CHECK(qt_fd_wait(stale[i % 3], i < 3 ? QT_FD_WRITE : QT_FD_READ, QT_FOREVER) == EBADF);
    for (int i = 0; i < 3; i++)
        CHECK(fcntl(stale[i], F_GETFD) >= 0 && qt_fd_close(stale[i]) == EBADF);
    for (int i = 0; i < 10; i++)
        join(spawn(sleep_a_little, NULL));
}

static void stacks_get_guards_in_a_sandbox_that_comes_late(void)
{
    CHECK(qt_stack_alloc(0));
    refuse_call(SYS_madvise);
    qt_stack_t *stack = qt_stack_alloc(0);
    CHECK(stack && stack->guard == QT_GUARD_MPROTECT);
    refuse_call(SYS_sched_setaffinity);
    refuse_call(SYS_sigaltstack);
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++)
        CHECK(join(spawn_with(sleep_a_little, WORD(3), 0, flags)) == 3);
}

MAIN(TEST(programs_inherit_the_mask_of_the_first_spawner, 0),
     TEST(an_idle_worker_leaves_signals_to_the_program, 0),
     TEST(the_process_ends_with_its_last_c_thread, 0),
     TEST(the_process_ends_with_its_last_os_thread, 0),
     TEST(a_process_that_has_only_sleepers_can_be_terminated, 0),
     TEST(one_threads_affinity_is_not_the_pools, 0), TEST(the_affinity_of_the_whole_process_is, 0),
     TEST(the_tightest_cpu_quota_counts, 0), TEST(a_stale_descriptor_is_never_the_reactors_own, 0),
     TEST(stacks_get_guards_in_a_sandbox_that_comes_late, 0))
