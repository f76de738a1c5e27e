/* The scheduler's dealings with the kernel. None of them changes errno. */
#define _GNU_SOURCE
#include "threads/base.h"

#include "stack/overflow.h"

#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* From futex(2). Not every C library comes with the kernel's headers. */
enum { WAKE = 1, WAIT_BITSET = 9, PRIVATE = 128, ANY_BITS = -1 };

uint32_t qt_epoch_ = 1;

QT_NOINLINE int *qt_errno_location(void)
{
    int *location = __errno_location();
    __asm__ __volatile__("" : "+r"(location)); /* or a whole-program optimiser finds it constant */
    return location;
}

qt_time_t qt_time_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * QT_SECOND + now.tv_nsec;
}

qt_time_t qt_time_after(int64_t nanoseconds)
{
    qt_time_t deadline;
    if (nanoseconds <= 0)
        return QT_NOWAIT;
    return __builtin_add_overflow(qt_time_now(), nanoseconds, &deadline) ? QT_FOREVER : deadline;
}

void qt_back_off_(unsigned tries)
{
    if (tries < 100) {
        qt_relax();
    } else if (tries < 110) {
        sched_yield();
    } else { /* a yield never lets a thread of lower real-time priority run */
        _Atomic uint32_t never = 0;
        qt_futex_wait_(&never, 0, qt_time_after(50 * QT_MICROSECOND));
    }
}

void qt_spin_contend_(qt_spin_t *lock)
{
    for (unsigned tries = 0;; tries++) {
        uint32_t seen = QT_PEEK(*lock);
        if (seen != qt_epoch_ && atomic_compare_exchange_weak(lock, &seen, qt_epoch_))
            return;
        qt_back_off_(tries);
    }
}

static int wait_on(_Atomic uint32_t *word, int scope, uint32_t expected, qt_time_t deadline)
{
    if (deadline <= QT_NOWAIT)
        return ETIMEDOUT;
    /* The call takes longs, whatever the size of time_t. Where those are short, they last for 68
     * years from the boot. */
    long until[] = {(long)(deadline / QT_SECOND), (long)(deadline % QT_SECOND)};
    int saved = errno;
    long failed = syscall(SYS_futex, word, WAIT_BITSET | scope, expected,
                          deadline / QT_SECOND > INT32_MAX ? NULL : until, NULL, ANY_BITS);
    int error = failed && errno != EAGAIN ? errno : 0;
    errno = saved;
    return error;
}

static void wake(_Atomic uint32_t *word, int scope, int count)
{
    int saved = errno;
    syscall(SYS_futex, word, WAKE | scope, count, NULL, NULL, 0);
    errno = saved;
}

int qt_futex_wait_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline)
{
    return wait_on(word, PRIVATE, expected, deadline);
}

void qt_futex_wake_(_Atomic uint32_t *word)
{
    wake(word, PRIVATE, 1);
}

void qt_futex_wake_all_(_Atomic uint32_t *word)
{
    wake(word, PRIVATE, INT32_MAX);
}

int qt_futex_wait_shared_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline)
{
    return wait_on(word, 0, expected, deadline);
}

void qt_futex_wake_shared_(_Atomic uint32_t *word)
{
    wake(word, 0, INT32_MAX);
}

static void shun_signals(sigset_t *before)
{
    static const int own[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS, SIGABRT, SIGPROF};
    sigset_t blocked;
    sigfillset(&blocked);
    for (size_t i = 0; i < sizeof own / sizeof *own; i++)
        sigdelset(&blocked, own[i]);
    pthread_sigmask(SIG_SETMASK, &blocked, before);
}

void qt_futex_wait_deaf_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline)
{
    sigset_t before;
    shun_signals(&before);
    qt_futex_wait_(word, expected, deadline);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void qt_hear_faults_(void)
{
    sigset_t faults;
    sigemptyset(&faults);
    sigaddset(&faults, SIGSEGV);
    sigaddset(&faults, SIGBUS);
    pthread_sigmask(SIG_UNBLOCK, &faults, NULL);
}

int qt_start_os_thread_(void *(*function)(void *), void *argument, size_t stack_size)
{
    int saved = errno;
    sigset_t before;
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    if (stack_size) {
        size_t least = (size_t)PTHREAD_STACK_MIN;
        pthread_attr_setstacksize(&attributes, stack_size + least); /* TLS comes out of it */
        pthread_attr_setguardsize(&attributes, QT_OWN_GUARD);
    } else {
        shun_signals(&before);
    }
    int error = pthread_create(&thread, &attributes, function, argument);
    if (!stack_size)
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    errno = saved;
    return error;
}

bool qt_read_file_(const char *path, char *text, size_t size)
{
    int saved = errno, fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);
    if (fd >= 0)
        close(fd);
    errno = saved;
    text[length < 0 ? 0 : length] = '\0';
    return length > 0;
}

const char *qt_proc_field_(int tid, int field, char (*buffer)[512])
{
    char path[48];
    snprintf(path, sizeof path, tid ? "/proc/self/task/%d/stat" : "/proc/self/stat", tid);
    qt_read_file_(path, *buffer, sizeof *buffer);
    const char *at = strrchr(*buffer, ')');
    for (int i = 2; at && i < field; i++)
        at = strchr(at + 1, ' ');
    return at ? at + 1 : NULL;
}

size_t qt_count_os_threads_(void)
{
    char buffer[512];
    const char *field = qt_proc_field_(0, 20, &buffer);
    long count = field ? atol(field) : 0;
    return count > 0 ? (size_t)count : SIZE_MAX;
}

void qt_fatal_(const char *format, ...)
{
    char message[256];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);
    fputs("Fatal: ", stderr);
    fputs(message, stderr);
    fputs("\n", stderr);
    abort();
}
