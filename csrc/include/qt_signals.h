/* Signals for lightweight threads. A function that returns int gives 0 or an errno code, and leaves
 * errno alone. See docs/services.md. */
#ifndef QT_SIGNALS_H
#define QT_SIGNALS_H

#include "qt_lockfree.h"
#include "qt_threads.h"

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* A critical section that puts off the work of signal handlers, instead of masking signals. Valid
 * when zero. Its jobs run one at a time, in order, while no thread is inside; they must not wait or
 * yield. It does not keep threads from each other. */
typedef struct qt_section {
    uint64_t opaque;
    qt_jobs_t jobs;
} qt_section_t;

/* Enters. This nests, 65,535 deep; then EOVERFLOW. */
int qt_section_avert(qt_section_t *section);

/* Leaves, and the last to do so runs the jobs. EPERM if nobody is inside. */
int qt_section_admit(qt_section_t *section);

/* For signal handlers: runs the job now if it can, and otherwise as soon as it can. EALREADY if the
 * job is still waiting from an earlier call. */
int qt_section_relay(qt_section_t *section, qt_job_t *job);

/* Signals that are handled by C threads, each of which has a mask of its own. */

typedef uint64_t qt_signal_set_t;
#define QT_SIGNAL_BIT(number) ((qt_signal_set_t)1 << ((number)-1))
#define QT_SIGNAL_ALL UINT64_MAX

/* Runs in the thread that takes the signal, at its next safepoint, yield or wait; a wait that it is
 * in begins again afterwards. It may call anything but qt_thread_exit, and no other handler
 * interrupts it. */
typedef void(qt_signal_handler_t)(int number);

/* Takes the signal over from sigaction; null gives it back. EINVAL for one that cannot be caught,
 * or that reports a fault. */
int qt_signal_handle(int number, qt_signal_handler_t *handler);

/* These change the caller's mask with no system call, and handle what is pending and unmasked. A
 * thread starts with everything masked. `before` may be null. EPERM on an ordinary OS thread. */
int qt_signal_mask(qt_signal_set_t signals, qt_signal_set_t *before);
int qt_signal_unmask(qt_signal_set_t signals, qt_signal_set_t *before);
int qt_signal_set_mask(qt_signal_set_t signals, qt_signal_set_t *before);

/* What is pending for the caller or for the process. */
qt_signal_set_t qt_signal_pending(void);

/* To one thread. EINVAL if the signal has no handler. */
int qt_signal_send(qt_thread_t thread, int number);

/* qt_sema_post(sema, 1) for a handler that sigaction installed. It takes effect a moment later.
 * ENXIO before the process's first qt_thread_spawn or qt_signal_handle. */
int qt_signal_post(qt_sema_t *sema);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
