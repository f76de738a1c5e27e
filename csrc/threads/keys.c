/* Thread-specific data. A key is a slot and the number of times that the slot has been given out,
 * so a value left under a deleted key is never seen through a new one. */
#define _GNU_SOURCE
#include "threads/scheduler.h"

#include <stdlib.h>

typedef void(destructor_t)(void *value);

struct qt_specific {
    qt_key_t key;
    void *value;
};

static qt_spin_t lock;
static struct {
    _Atomic qt_key_t key; /* 0 while the slot is free */
    uint64_t uses;
    destructor_t *destructor;
} slots[QT_KEYS_MAX];

static bool is_live(qt_key_t key)
{
    return key && QT_PEEK(slots[key % QT_KEYS_MAX].key) == key;
}

int qt_key_create(qt_key_t *key, destructor_t *destructor)
{
    unsigned i = 0;
    qt_watch_forks_();
    qt_spin_lock(&lock);
    while (i < QT_KEYS_MAX && QT_PEEK(slots[i].key))
        i++;
    if (i < QT_KEYS_MAX) {
        slots[i].destructor = destructor;
        QT_POKE(slots[i].key, *key = ++slots[i].uses * QT_KEYS_MAX + i);
    }
    qt_spin_unlock(&lock);
    return i < QT_KEYS_MAX ? 0 : EAGAIN;
}

int qt_key_delete(qt_key_t key)
{
    qt_spin_lock(&lock);
    bool live = is_live(key);
    if (live)
        QT_POKE(slots[key % QT_KEYS_MAX].key, 0);
    qt_spin_unlock(&lock);
    return live ? 0 : EINVAL;
}

int qt_key_set(qt_key_t key, void *value)
{
    qt_task_t *self = qt_self_();
    if (!is_live(key))
        return EINVAL;
    if (!self->specific) {
        int saved = errno;
        qt_watch_exit_(qt_local_());
        self->specific = calloc(QT_KEYS_MAX, sizeof *self->specific);
        errno = saved;
        if (!self->specific)
            return ENOMEM;
    }
    self->specific[key % QT_KEYS_MAX] = (struct qt_specific){key, value};
    return 0;
}

void *qt_key_get(qt_key_t key)
{
    const struct qt_specific *specific = qt_self_()->specific;
    if (!specific || specific[key % QT_KEYS_MAX].key != key || !is_live(key))
        return NULL;
    return specific[key % QT_KEYS_MAX].value;
}

size_t qt_list_specific_(qt_task_t *task, void **values)
{
    size_t count = 0;
    for (unsigned i = 0; task->specific && i < QT_KEYS_MAX; i++)
        if (task->specific[i].value && is_live(task->specific[i].key))
            values[count++] = task->specific[i].value;
    return count;
}

/* A destructor may set a value again, so there are several rounds, as with pthreads. */
void qt_end_specific_(qt_task_t *self)
{
    enum { ROUNDS = 4 };
    for (unsigned step = 0; self->specific && step < ROUNDS * QT_KEYS_MAX; step++) {
        struct qt_specific entry = self->specific[step % QT_KEYS_MAX];
        if (!entry.value)
            continue;
        self->specific[step % QT_KEYS_MAX].value = NULL;
        qt_spin_lock(&lock);
        destructor_t *destructor = is_live(entry.key) ? slots[step % QT_KEYS_MAX].destructor : NULL;
        qt_spin_unlock(&lock);
        if (destructor)
            destructor(entry.value);
    }
    free(self->specific);
    self->specific = NULL;
}
