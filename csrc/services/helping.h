/* The insides of qt_helping_mutex_t. */
#ifndef QT_SERVICES_HELPING_H
#define QT_SERVICES_HELPING_H

#include "threads/task.h"

/* The queue's lock guards it all. Once it has waiters, changes need the lock of helping.c too. */
typedef struct __attribute__((may_alias)) {
    qt_waitq_t queue;
    uint64_t owner;        /* a task's id, or 0 */
    uint32_t contended_in; /* the present epoch while it has waiters */
    qt_link_t link;        /* among all such locks */
    int own_priority;      /* the owner's, without what it has been lent */
    bool helped;           /* the owner has been moved to a worker on a waiter's behalf */
} qt_helping_state_t;

#endif
