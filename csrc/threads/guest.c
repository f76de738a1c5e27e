/* What the pool owes the process that it lives in. Its OS threads are started by whichever thread
 * happens to need one, so they take their CPUs and signal mask from here, not from that thread. Nor
 * do they keep alive a process whose own threads have all ended. */
#define _GNU_SOURCE
#include "threads/scheduler.h"

#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define LONGEST_PATH 512 /* the caller may have a small stack */
#define VIGIL (500 * QT_MILLISECOND)

static sigset_t signal_mask;  /* of the OS thread that started the monitor */
static _Atomic pid_t monitor; /* its thread id, or 0 */
static _Atomic bool main_is_watched;

/* CPUs. */

/* One thread that is tied to some CPUs says nothing of the process, so these are of three. */
static void find_cpus(cpu_set_t *cpus)
{
    pid_t threads[] = {0, getpid(), QT_PEEK(monitor)};
    CPU_ZERO(cpus);
    for (int i = 0; i < 3; i++) {
        cpu_set_t more;
        if (sched_getaffinity(threads[i], sizeof more, &more) == 0)
            CPU_OR(cpus, cpus, &more);
    }
}

/* 0 unless the file starts with that many numbers. "max" is none. */
static long long read_number(const char *group, const char *name, int index)
{
    char path[LONGEST_PATH + 32], text[64], *end = text;
    long long number = 0;
    snprintf(path, sizeof path, "%s/%s", group, name);
    if (qt_read_file_(path, text, sizeof text))
        for (int i = 0; i <= index; i++)
            number = strtoll(end, &end, 10);
    return number;
}

/* The least of `cpus` and the quotas of a group and its ancestors. In a container the path may
 * start with groups that are not mounted. */
static unsigned apply_quotas(unsigned cpus, char *group, size_t mount_length)
{
    for (char *end = group + strlen(group); end >= group + mount_length;
         end = strrchr(group, '/')) {
        *end = '\0';
        long long quota = read_number(group, "cpu.max", 0),
                  period = read_number(group, "cpu.max", 1);
        if (!quota) {
            quota = read_number(group, "cpu.cfs_quota_us", 0);
            period = read_number(group, "cpu.cfs_period_us", 0);
        }
        if (quota > 0 && period > 0 && (quota - 1) / period < cpus)
            cpus = (unsigned)((quota - 1) / period + 1);
    }
    return cpus;
}

unsigned qt_cpu_quota_(const char *root)
{
    unsigned cpus = UINT_MAX;
    char group[LONGEST_PATH], *line = NULL;
    size_t room = 0;
    snprintf(group, sizeof group, "%s/proc/self/cgroup", root);
    FILE *file = fopen(group, "re");
    /* Each line is number:controllers:path, and version 2 names no controller. */
    while (file && getline(&line, &room, file) > 0) {
        char *rest = line, *number = strsep(&rest, ":"), *controllers = strsep(&rest, ":");
        bool unified = rest && !strcmp(number, "0"), has_cpu = false;
        for (char *name; (name = strsep(&controllers, ","));)
            has_cpu = has_cpu || !strcmp(name, "cpu");
        if (!rest || !(unified || has_cpu))
            continue;
        const char *mount = unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/cpu";
        if (snprintf(group, sizeof group, "%s%s%s", root, mount, strsep(&rest, "\n")) <
            LONGEST_PATH)
            cpus = apply_quotas(cpus, group, strlen(root) + strlen(mount));
    }
    free(line);
    if (file)
        fclose(file);
    return cpus;
}

unsigned qt_usable_cpus_(void)
{
    int saved = errno;
    cpu_set_t cpus;
    find_cpus(&cpus);
    long count = CPU_COUNT(&cpus) ? CPU_COUNT(&cpus) : sysconf(_SC_NPROCESSORS_ONLN);
    unsigned quota = qt_cpu_quota_(""), most = quota < QT_WORKERS_MAX ? quota : QT_WORKERS_MAX;
    errno = saved;
    return count < 1 ? 1 : (unsigned long)count > most ? most : (unsigned)count;
}

/* Starting. */

void qt_guest_arrive_(void)
{
    pthread_sigmask(SIG_SETMASK, NULL, &signal_mask);
}

void qt_guest_settle_(const char *name, bool runs_threads)
{
    cpu_set_t cpus;
    find_cpus(&cpus);
    sched_setaffinity(0, sizeof cpus, &cpus);
    pthread_setname_np(pthread_self(), name);
    if (runs_threads) { /* a program that they start inherits it */
        pthread_sigmask(SIG_SETMASK, &signal_mask, NULL);
        qt_hear_faults_();
    }
}

/* Ending. Linux ends a process with its last thread, and tells nobody when others go. So once the
 * main one has gone, or if its exit would not be seen, the monitor looks now and then. */

__attribute__((constructor)) void qt_guest_watch_main_(void)
{
    qt_local_t *local = qt_local_();
    bool is_main = syscall(SYS_gettid) == getpid();
    if (is_main)
        qt_watch_exit_(local);
    atomic_store(&main_is_watched, is_main && local->watched);
    QT_POKE(monitor, 0);
}

void qt_guest_lose_main_(void)
{
    atomic_store(&main_is_watched, false);
    if (atomic_load(&qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
}

static bool any_thread_lives(void)
{
    bool found = false;
    qt_record_t *thread;
    for (size_t index = 0; !found && (thread = qt_record_by_index_(index)); index++) {
        if ((thread = qt_thread_lock_(atomic_load(&thread->handle)))) {
            found = !thread->ended;
            qt_waitq_unlock(&thread->joiners);
        }
    }
    return found;
}

/* Not on the monitor, since an exit handler may need its timers. */
static void *leave(void *unused)
{
    (void)unused;
    pthread_sigmask(SIG_SETMASK, &signal_mask, NULL);
    exit(0);
}

qt_time_t qt_guest_leave_if_last_(void)
{
    static _Thread_local qt_time_t due;
    if (!QT_PEEK(monitor))
        QT_POKE(monitor, (pid_t)syscall(SYS_gettid));
    if (atomic_load(&main_is_watched))
        return QT_FOREVER;
    if (qt_time_now() < due)
        return due;
    char buffer[512];
    const char *state = qt_proc_field_(0, 3, &buffer);
    if (state && *state == 'Z') {
        for (int number = 1; number < NSIG;
             number++) { /* no other thread may be left to take them */
            sigset_t one;
            if (!sigismember(&signal_mask, number) && !sigemptyset(&one) &&
                !sigaddset(&one, number))
                pthread_sigmask(SIG_UNBLOCK, &one, NULL);
        }
        qt_world_lock_();
        bool alone = !QT_PEEK(qt_pool_.awake) && qt_count_os_threads_() == 2 + qt_pool_.alive;
        qt_world_unlock_();
        if (alone && !any_thread_lives() && qt_start_os_thread_(leave, NULL, 0) != 0)
            exit(0);
    }
    return due = qt_time_after(VIGIL);
}
