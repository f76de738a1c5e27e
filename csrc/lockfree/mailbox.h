/* An inbox whose one taker gets its nodes one at a time, in the order that they were posted. */
#ifndef QT_LOCKFREE_MAILBOX_H
#define QT_LOCKFREE_MAILBOX_H

#include "lockfree/inbox.h"

/* Valid when zero. */
typedef struct __attribute__((may_alias)) {
    qt_inbox_t inbox;
    qt_node_t *unread; /* the taker's, oldest first */
} qt_mailbox_t;

/* For the taker. */
static inline bool qt_mailbox_empty(qt_mailbox_t *box)
{
    return !box->unread && qt_inbox_empty(&box->inbox);
}

static inline qt_node_t *qt_mailbox_take(qt_mailbox_t *box)
{
    if (qt_mailbox_empty(box))
        return NULL;
    qt_node_t *node = box->unread ? box->unread : qt_inbox_take_oldest_first(&box->inbox);
    box->unread = node->next;
    return node;
}

#endif
