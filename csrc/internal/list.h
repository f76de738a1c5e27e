/* An intrusive, circular, doubly linked list. A head is a link that is in no object. */
#ifndef QT_INTERNAL_LIST_H
#define QT_INTERNAL_LIST_H

#include <stdbool.h>
#include <stddef.h>

typedef struct qt_link {
    struct qt_link *next;
    struct qt_link *prev;
} qt_link_t;

#define QT_LIST_INIT(head) \
    {                      \
        &(head), &(head)   \
    }
#define QT_CONTAINER(link, type, member) ((type *)(void *)((char *)(link)-offsetof(type, member)))
#define QT_LIST_FOREACH(link, head) \
    for (qt_link_t *link = (head)->next; link != (head); link = link->next)

static inline void qt_list_init(qt_link_t *head)
{
    head->next = head->prev = head;
}

static inline bool qt_list_empty(const qt_link_t *head)
{
    return head->next == head;
}

static inline void qt_list_push_front(qt_link_t *head, qt_link_t *link)
{
    link->next = head->next;
    link->prev = head;
    head->next->prev = link;
    head->next = link;
}

static inline void qt_list_push_back(qt_link_t *head, qt_link_t *link)
{
    qt_list_push_front(head->prev, link);
}

/* Leaves `link` pointing at itself, so removing it again does nothing. */
static inline void qt_list_remove(qt_link_t *link)
{
    link->prev->next = link->next;
    link->next->prev = link->prev;
    qt_list_init(link);
}

#endif
