/* C threads for the Python tests. Those with several arguments take an array of pointers. */
#include "threads/common.h"

void *twice(void *number)
{
    return WORD(2 * NUMBER(number));
}

void *fill(void *bytes)
{
    memcpy(bytes, "from C", 6);
    return NULL;
}

/* Doubles each word from one channel into another, and returns how many. */
void *relay(void *argument)
{
    qt_channel_t **channels = argument;
    intptr_t count = 0;
    for (void *word; qt_channel_recv(channels[0], &word, QT_FOREVER) == 0; count++)
        if (qt_channel_send(channels[1], twice(word), QT_FOREVER))
            break;
    return WORD(count);
}

void *await_event(void *event)
{
    return WORD(qt_event_wait(event, QT_FOREVER));
}

void *set_event(void *event)
{
    qt_event_set(event);
    return NULL;
}

static void *set_later(void *event)
{
    usleep(60000);
    return set_event(event);
}

void *set_later_from_a_pthread(void *event)
{
    pthread_t thread;
    OK(pthread_create(&thread, NULL, set_later, event) | pthread_detach(thread));
    return NULL;
}

void *count_under_lock(void *argument)
{
    void **words = argument;
    long *counter = words[1];
    for (int i = 0; i < 300; i++) {
        OK(qt_mutex_lock(words[0]));
        long before = *counter;
        qt_thread_yield();
        *counter = before + 1;
        OK(qt_mutex_unlock(words[0]));
    }
    return NULL;
}

/* A lock, its condition, a semaphore and a readers-writer lock. */
void *use_everything(void *argument)
{
    void **objects = argument;
    OK(qt_mutex_lock(objects[0]));
    OK(qt_sema_post(objects[2], 1));
    OK(qt_cond_wait(objects[1], objects[0], QT_FOREVER));
    qt_cond_signal(objects[1]);
    OK(qt_mutex_unlock(objects[0]));
    OK(qt_rwlock_write(objects[3], QT_FOREVER) | qt_rwlock_unlock(objects[3]));
    return WORD(qt_sema_wait(objects[2], QT_FOREVER));
}

/* Until its flag is set. It never looks for a cancellation. */
void *spin(void *flag)
{
    while (!*(_Atomic char *)flag)
        continue;
    return NULL;
}

void *yield_until_cancelled(void *turns)
{
    for (; !qt_thread_cancelled(); qt_thread_yield())
        ++*(_Atomic long *)turns;
    return WORD(-1);
}

void *read_byte(void *fd)
{
    char byte;
    return WORD(read((int)NUMBER(fd), &byte, 1));
}
