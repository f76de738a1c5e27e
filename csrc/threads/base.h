/* What the scheduler stands on: short locks, futexes and random numbers. */
#ifndef QT_THREADS_BASE_H
#define QT_THREADS_BASE_H

#include "qt_threads.h"

#include "internal/list.h"
#include "lockfree/mailbox.h"

#include <stdatomic.h>
#include <stdbool.h>

#pragma GCC visibility push(hidden)

#define QT_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define QT_UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define QT_NOINLINE __attribute__((noinline))
#define QT_INLINE static inline __attribute__((always_inline))

/* For values that order nothing else. */
#define QT_PEEK(object) atomic_load_explicit(&(object), memory_order_relaxed)
#define QT_POKE(object, value) atomic_store_explicit(&(object), value, memory_order_relaxed)

#define QT_MICROSECOND ((qt_time_t)1000)
#define QT_MILLISECOND ((qt_time_t)1000000)
#define QT_SECOND ((qt_time_t)1000000000)

static inline qt_time_t qt_earlier(qt_time_t a, qt_time_t b)
{
    return a < b ? a : b;
}

/* Starts at 1, and goes up in the child of each fork. */
extern uint32_t qt_epoch_;

static inline void qt_relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ __volatile__("yield");
#endif
}

/* Held for a few instructions, never across a wait. A held lock has the epoch in it, so that the
 * child of a fork can take one whose holder stayed behind. */
typedef _Atomic uint32_t qt_spin_t;

void qt_spin_contend_(qt_spin_t *lock);

static inline void qt_spin_lock(qt_spin_t *lock)
{
    uint32_t unheld = 0;
    if (QT_UNLIKELY(!atomic_compare_exchange_strong_explicit(
            lock, &unheld, qt_epoch_, memory_order_acquire, memory_order_relaxed)))
        qt_spin_contend_(lock);
}

static inline void qt_spin_unlock(qt_spin_t *lock)
{
    atomic_store_explicit(lock, 0, memory_order_release);
}

/* One step of waiting for another OS thread, which may have lost its CPU. Count `tries` from 0. */
void qt_back_off_(unsigned tries);

/* Sleeps while *word is `expected`. Returns 0, which may be spurious, ETIMEDOUT or EINTR. */
int qt_futex_wait_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline);
void qt_futex_wake_(_Atomic uint32_t *word);
void qt_futex_wake_all_(_Atomic uint32_t *word);

/* The same for a word that other processes may have mapped. */
int qt_futex_wait_shared_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline);
void qt_futex_wake_shared_(_Atomic uint32_t *word);

/* qt_futex_wait_, with asynchronous signals left to other OS threads. */
void qt_futex_wait_deaf_(_Atomic uint32_t *word, uint32_t expected, qt_time_t deadline);

/* Unblocks the signals of a stack overflow, which would otherwise kill without a report. */
void qt_hear_faults_(void);

/* Starts a detached OS thread. With a `stack_size` it is a bound thread's, and has the caller's
 * signal mask. With 0 it is one of our own, and starts with asynchronous signals blocked. */
int qt_start_os_thread_(void *(*function)(void *), void *argument, size_t stack_size);

/* Reads the start of a file as a string. False if there is nothing to read. */
bool qt_read_file_(const char *path, char *text, size_t size);

/* SIZE_MAX if that is unknown. */
size_t qt_count_os_threads_(void);

/* Reads /proc/self/task/TID/stat, or the process's for 0, and finds a field after the name, counted
 * as in proc(5). Null on failure. */
const char *qt_proc_field_(int tid, int field, char (*buffer)[512]);

__attribute__((noreturn, format(printf, 1, 2))) void qt_fatal_(const char *format, ...);

/* A number below `bound`, by SplitMix64. Any state will do. */
static inline uint32_t qt_random(uint64_t *state, uint32_t bound)
{
    uint64_t z = *state += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return (uint32_t)((z >> 32) * bound >> 32);
}

#pragma GCC visibility pop

#endif
