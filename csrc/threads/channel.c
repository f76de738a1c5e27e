/* Channels and select. A message moves only once its waiter has been claimed, and a claimed waiter
 * can no longer time out or be cancelled. So none is lost, and none is delivered twice. */
#define _GNU_SOURCE
#include "threads/scheduler.h"
#include "threads/sync.h"

#include <stdlib.h>

static inline void lock(qt_channel_t *channel)
{
    qt_spin_lock(&channel->queue.lock);
    if (QT_UNLIKELY(channel->queue.epoch != qt_epoch_)) {
        channel->queue.epoch = qt_epoch_;
        qt_list_init(&channel->queue.waiters);
        qt_list_init(&channel->senders);
    }
}

static inline void unlock(qt_channel_t *channel)
{
    qt_waitq_unlock(&channel->queue);
}

qt_channel_t *qt_channel_new(size_t capacity)
{
    if (capacity > (PTRDIFF_MAX - sizeof(qt_channel_t)) / sizeof(void *))
        return NULL;
    qt_channel_t *channel = calloc(1, sizeof *channel + capacity * sizeof(void *));
    if (channel)
        channel->capacity = capacity;
    return channel;
}

void qt_channel_free(qt_channel_t *channel)
{
    free(channel);
}

size_t qt_channel_length(qt_channel_t *channel)
{
    lock(channel);
    size_t length = channel->length;
    unlock(channel);
    return length;
}

/* With the lock held. Each gives 0, EPIPE or EAGAIN, and sets *partner if it claimed one. */

static inline void append(qt_channel_t *channel, void *value)
{
    size_t place = channel->first + channel->length++;
    channel->ring[place < channel->capacity ? place : place - channel->capacity] = value;
}

static inline int try_send(qt_channel_t *channel, void *value, qt_waiter_t **partner)
{
    if (QT_UNLIKELY(channel->closed))
        return EPIPE;
    if ((*partner = qt_claim_first(&channel->queue.waiters)))
        (*partner)->task->waiter.value = value; /* where a collector will look */
    else if (channel->length < channel->capacity)
        append(channel, value);
    else
        return EAGAIN;
    return 0;
}

static inline int try_recv(qt_channel_t *channel, void **value, qt_waiter_t **partner)
{
    *partner = qt_claim_first(&channel->senders);
    if (channel->length) {
        *value = channel->ring[channel->first];
        channel->first = channel->first + 1 < channel->capacity ? channel->first + 1 : 0;
        channel->length--;
        if (*partner)
            append(channel, (*partner)->value);
    } else if (*partner) {
        *value = (*partner)->value;
    } else {
        return channel->closed ? EPIPE : EAGAIN;
    }
    return 0;
}

static inline void wake(qt_waiter_t *partner)
{
    if (partner) {
        partner->task->chosen = partner;
        qt_wake_(partner->task, 0);
    }
}

int qt_channel_send_(qt_task_t *self, qt_channel_t *channel, void *value, qt_time_t deadline)
{
    int outcome;
    do {
        qt_waiter_t *partner = NULL;
        lock(channel);
        if ((outcome = try_send(channel, value, &partner)) != EAGAIN) {
            unlock(channel);
            wake(partner);
            break;
        }
        if (deadline > QT_NOWAIT)
            self->waiter.value = value;
        outcome =
            qt_wait_in(self, &channel->queue, &channel->senders, 0, "send to channel", deadline);
    } while (qt_restarts(self, outcome));
    return outcome;
}

int qt_channel_recv_(qt_task_t *self, qt_channel_t *channel, void **value, qt_time_t deadline)
{
    int outcome;
    do {
        qt_waiter_t *partner;
        lock(channel);
        if ((outcome = try_recv(channel, value, &partner)) != EAGAIN) {
            unlock(channel);
            wake(partner);
            break;
        }
        outcome = qt_wait_in(self, &channel->queue, &channel->queue.waiters, 0,
                             "receive from channel", deadline);
        if (!outcome)
            *value = self->waiter.value;
    } while (qt_restarts(self, outcome));
    return outcome;
}

int qt_channel_send(qt_channel_t *channel, void *value, qt_time_t deadline)
{
    return qt_channel_send_(qt_self_(), channel, value, deadline);
}

int qt_channel_recv(qt_channel_t *channel, void **value, qt_time_t deadline)
{
    void *ignored;
    return qt_channel_recv_(qt_self_(), channel, value ? value : &ignored, deadline);
}

void qt_channel_close(qt_channel_t *channel)
{
    qt_claims_t claims = {0};
    lock(channel);
    channel->closed = true;
    for (qt_waiter_t *waiter; (waiter = qt_claim_first(&channel->queue.waiters)) ||
                              (waiter = qt_claim_first(&channel->senders));) {
        waiter->task->chosen = waiter;
        qt_claims_add(&claims, waiter->task);
    }
    unlock(channel);
    qt_claims_wake(&claims, EPIPE);
}

/* Select. */

static uint64_t *randomness(qt_task_t *self)
{
    if (self->host && self->host->shuffled)
        return &self->host->shuffle;
    qt_worker_t *worker = self->kind == QT_TASK_POOLED ? qt_record_of(self)->worker : NULL;
    return worker && QT_PEEK(worker->attention) & QT_ATTEND_SHUFFLE ? &worker->shuffle
                                                                    : &self->random;
}

static int by_address(const void *a, const void *b)
{
    uintptr_t left = (uintptr_t)((const qt_select_slot_t *)a)->to_lock;
    uintptr_t right = (uintptr_t)((const qt_select_slot_t *)b)->to_lock;
    return (left > right) - (left < right);
}

static void plan(qt_task_t *self, const qt_channel_case_t *cases, qt_select_slot_t *slots,
                 size_t count)
{
    uint64_t *random = randomness(self);
    for (size_t i = 0; i < count; i++)
        slots[i].to_lock = cases[i].channel;
    qsort(slots, count, sizeof *slots, by_address);
    for (size_t i = 0; i < count; i++) {
        size_t place = qt_random(random, (uint32_t)i + 1);
        slots[i].to_try = i;
        slots[i].to_try = slots[place].to_try;
        slots[place].to_try = i;
    }
}

/* In order of address, so that two selects cannot hold each other up. */
static void each_channel(qt_select_slot_t *slots, size_t count, void (*action)(qt_channel_t *))
{
    for (size_t i = 0; i < count; i++)
        if (slots[i].to_lock && (i == 0 || slots[i].to_lock != slots[i - 1].to_lock))
            action(slots[i].to_lock);
}

static int try_or_wait(qt_task_t *self, qt_channel_case_t *cases, qt_select_slot_t *slots,
                       size_t count, size_t *chosen, qt_time_t deadline)
{
    int outcome = EAGAIN;
    qt_waiter_t *partner = NULL;
    plan(self, cases, slots, count);
    each_channel(slots, count, lock);
    for (size_t i = 0; i < count && outcome == EAGAIN; i++) {
        qt_channel_case_t *one = &cases[slots[i].to_try];
        if (one->channel)
            outcome = one->send ? try_send(one->channel, one->value, &partner)
                                : try_recv(one->channel, &one->value, &partner);
        if (outcome != EAGAIN)
            *chosen = slots[i].to_try;
    }
    if (outcome != EAGAIN || deadline <= QT_NOWAIT) {
        each_channel(slots, count, unlock);
        wake(partner);
        return outcome == EAGAIN ? ETIMEDOUT : outcome;
    }

    for (size_t i = 0; i < count; i++) {
        qt_channel_t *channel = cases[i].channel;
        slots[i].waiter.value = cases[i].value;
        if (channel)
            qt_enlist(cases[i].send ? &channel->senders : &channel->queue.waiters, &slots[i].waiter,
                      self);
    }
    qt_arm(self, 0, "select among channels", count ? cases[0].channel : NULL);
    each_channel(slots, count, unlock);
    outcome = qt_park_(self, deadline);

    for (size_t i = 0; i < count; i++) {
        if (!cases[i].channel)
            continue;
        lock(cases[i].channel);
        qt_delist(&slots[i].waiter);
        unlock(cases[i].channel);
        if ((!outcome || outcome == EPIPE) && self->chosen == &slots[i].waiter) {
            if (!outcome && !cases[i].send)
                cases[i].value = self->waiter.value;
            *chosen = i;
        }
    }
    return outcome;
}

int qt_channel_select_(qt_task_t *self, qt_channel_case_t *cases, qt_select_slot_t *slots,
                       size_t count, size_t *chosen, qt_time_t deadline)
{
    int outcome;
    while (qt_restarts(self, outcome = try_or_wait(self, cases, slots, count, chosen, deadline)))
        continue;
    return outcome;
}

int qt_channel_select(qt_channel_case_t *cases, size_t count, size_t *chosen, qt_time_t deadline)
{
    enum { FEW = 8 };
    qt_select_slot_t few[FEW];
    if (count > UINT32_MAX)
        return EINVAL;
    int saved = errno;
    qt_select_slot_t *slots = count <= FEW ? few : calloc(count, sizeof *slots);
    errno = saved;
    if (!slots)
        return ENOMEM;
    int outcome = qt_channel_select_(qt_self_(), cases, slots, count, chosen, deadline);
    if (slots != few)
        free(slots);
    return outcome;
}
