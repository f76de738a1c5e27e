/* A lock, a condition and a semaphore for memory that processes share, at any address in each. All
 * are valid when zero, and a wait blocks only the calling thread. Results and deadlines are as in
 * qt_threads.h; a wait can also give ENOMEM. See docs/services.md. */
#ifndef QT_PSHARED_H
#define QT_PSHARED_H

#include "qt_threads.h"

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

typedef struct qt_pshared_mutex {
    uint64_t opaque[4];
} qt_pshared_mutex_t;

/* EOWNERDEAD: the caller has the lock, but a process has died holding it. Every taker is told so
 * until one calls qt_pshared_mutex_recover. EDEADLK if the caller held it already. */
int qt_pshared_mutex_lock(qt_pshared_mutex_t *mutex, qt_time_t deadline);

/* Both give EPERM unless the caller holds it. */
int qt_pshared_mutex_unlock(qt_pshared_mutex_t *mutex);
int qt_pshared_mutex_recover(qt_pshared_mutex_t *mutex);

typedef struct qt_pshared_cond {
    uint64_t opaque[4];
} qt_pshared_cond_t;

/* Returns with the mutex held, whatever the result, but for EPERM. A wake-up can be spurious. */
int qt_pshared_cond_wait(qt_pshared_cond_t *cond, qt_pshared_mutex_t *mutex, qt_time_t deadline);
void qt_pshared_cond_signal(qt_pshared_cond_t *cond);
void qt_pshared_cond_broadcast(qt_pshared_cond_t *cond);

typedef struct qt_pshared_sema {
    uint64_t opaque[4];
} qt_pshared_sema_t;

int qt_pshared_sema_wait(qt_pshared_sema_t *sema, qt_time_t deadline);

/* Safe in a signal handler. EOVERFLOW if the value would pass INT64_MAX. */
int qt_pshared_sema_post(qt_pshared_sema_t *sema, uint64_t count);
uint64_t qt_pshared_sema_value(qt_pshared_sema_t *sema);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
