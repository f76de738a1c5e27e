/* The insides of qt_helping_mutex_t. */
#ifndef QT_SERVICES_HELPING_H
#define QT_SERVICES_HELPING_H

#include "threads/task.h"

/* The queue's lock guards it all. Once it has waiters, changes need the lock of helping.c too. */
typedef struct __attribute__((may_alias)) qt_helping {
    qt_waitq_t queue;
    uint64_t owner;    /* a task's id, or 0 */
    qt_waiter_t *loan; /* null, or the first waiter's, among the owner's `loans` */
    uint32_t lent_in;  /* the epoch of that */
} qt_helping_state_t;

#endif
