/* The insides of the objects in qt_threads.h, and their operations for a given task. Each object
 * starts with its wait queue, so a report can name it by that address. */
#ifndef QT_THREADS_SYNC_H
#define QT_THREADS_SYNC_H

#include "threads/task.h"

#pragma GCC visibility push(hidden)

/* For a release on behalf of whichever task is the holder. */
#define QT_ANY_OWNER UINT64_MAX

typedef struct __attribute__((may_alias)) {
    qt_waitq_t queue;
    uint64_t owner; /* a task's id, or 0 */
} qt_mutex_state_t;

/* Unlike the public calls, this lets the holder wait for itself. `flags` are those of qt_arm. */
int qt_mutex_acquire_(qt_task_t *self, qt_mutex_t *mutex, unsigned flags, qt_time_t deadline);
int qt_mutex_release_(qt_mutex_t *mutex, uint64_t owner);
uint64_t qt_mutex_owner_(qt_mutex_t *mutex);

/* The first half of qt_cond_wait: it leaves the mutex released, but for EPERM. */
int qt_cond_release_and_wait_(qt_task_t *self, qt_cond_t *cond, qt_mutex_t *mutex, uint64_t owner,
                              qt_time_t deadline);
void qt_cond_notify_(qt_cond_t *cond, uint64_t count);

int qt_sema_wait_(qt_task_t *self, qt_sema_t *sema, qt_time_t deadline);
int qt_event_wait_(qt_task_t *self, qt_event_t *event, qt_time_t deadline);

int qt_rwlock_acquire_(qt_task_t *self, qt_rwlock_t *lock, bool write, qt_time_t deadline);
int qt_rwlock_release_read_(qt_rwlock_t *lock);
int qt_rwlock_release_write_(qt_rwlock_t *lock, uint64_t owner);

struct qt_channel {
    qt_waitq_t queue;  /* of receivers */
    qt_link_t senders; /* set up in the same epoch */
    size_t capacity;
    size_t first, length; /* the part of `ring` in use */
    bool closed;
    void *ring[];
};

int qt_channel_send_(qt_task_t *self, qt_channel_t *channel, void *value, qt_time_t deadline);
int qt_channel_recv_(qt_task_t *self, qt_channel_t *channel, void **value, qt_time_t deadline);

/* Room for one case of a select. */
typedef struct {
    qt_waiter_t waiter;
    qt_channel_t *to_lock; /* the channels of all the cases, by address */
    size_t to_try;         /* their indices, shuffled */
} qt_select_slot_t;

int qt_channel_select_(qt_task_t *self, qt_channel_case_t *cases, qt_select_slot_t *slots,
                       size_t count, size_t *chosen, qt_time_t deadline);

#pragma GCC visibility pop

#endif
