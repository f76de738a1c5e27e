/* Proposals. One version number covers all memory, and is odd while a commit is writing. Reading
 * takes no lock: if the version has moved, the proposal checks by value that what it has read still
 * holds. So slots need no header, and a value that has gone and come back is no conflict. */
#define _GNU_SOURCE
#include "services/proposal.h"

#include "services/services.h"

#include <stdlib.h>
#include <string.h>

static _Atomic uint64_t version;

static uint64_t settled_version(void)
{
    uint64_t now;
    for (unsigned tries = 0; (now = atomic_load(&version)) & 1;)
        qt_back_off_(tries++);
    return now;
}

static void begin_writing(void)
{
    for (uint64_t now = settled_version(); !atomic_compare_exchange_weak(&version, &now, now + 1);)
        now = settled_version();
}

static void end_writing(void)
{
    atomic_store_explicit(&version, QT_PEEK(version) + 1, memory_order_release);
}

/* No commit is half done in the child. */
static void hold_over_forks(void)
{
    pthread_atfork(begin_writing, end_writing, end_writing);
}

static void start(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, hold_over_forks);
}

static uintptr_t get(const uintptr_t *slot)
{
    return __atomic_load_n(slot, __ATOMIC_ACQUIRE);
}

static uintptr_t replace(uintptr_t *slot, uintptr_t value)
{
    uintptr_t before = get(slot);
    __atomic_store_n(slot, value, __ATOMIC_RELEASE);
    return before;
}

uintptr_t qt_proposal_load(const uintptr_t *slot)
{
    for (;;) {
        uint64_t before = settled_version();
        uintptr_t value = get(slot);
        if (atomic_load(&version) == before)
            return value;
    }
}

uintptr_t qt_proposal_exchange(uintptr_t *slot, uintptr_t value)
{
    start();
    begin_writing();
    value = replace(slot, value);
    end_writing();
    return value;
}

/* The log. */

static uint32_t *place_of(qt_proposal_t *self, const uintptr_t *slot)
{
    size_t mask = 2 * self->room - 1, at = (size_t)((uintptr_t)slot * 0x9e3779b97f4a7c15u >> 32);
    while (self->places[at & mask] && self->entries[self->places[at & mask] - 1].slot != slot)
        at++;
    return &self->places[at & mask];
}

static bool grow(qt_proposal_t *self)
{
    size_t room = self->room ? 2 * self->room : 8, each = sizeof(qt_entry_t) + 2 * sizeof(uint32_t);
    qt_entry_t *entries = room <= INT32_MAX / each ? qt_zeroed_(room * each) : NULL;
    if (!entries)
        return false;
    if (self->count)
        memcpy(entries, self->entries, self->count * sizeof *entries);
    free(self->entries);
    self->entries = entries;
    self->places = (uint32_t *)(entries + room);
    self->room = room;
    for (size_t i = 0; i < self->count; i++)
        *place_of(self, entries[i].slot) = (uint32_t)i + 1;
    return true;
}

/* Null once the proposal has failed. */
static qt_entry_t *entry_for(qt_proposal_t *self, const uintptr_t *slot)
{
    if (!self->error && self->count == self->room && !grow(self))
        self->error = ENOMEM;
    if (self->error)
        return NULL;
    uint32_t *place = place_of(self, slot);
    if (!*place) {
        self->entries[self->count++] = (qt_entry_t){.slot = (uintptr_t *)slot};
        *place = (uint32_t)self->count;
    }
    return &self->entries[*place - 1];
}

/* Brings the proposal up to the present version, or fails it. */
static bool catch_up(qt_proposal_t *self)
{
    for (;;) {
        uint64_t now = settled_version();
        for (size_t i = 0; i < self->count && !self->error; i++)
            if (self->entries[i].read && get(self->entries[i].slot) != self->entries[i].seen)
                self->error = EAGAIN;
        self->version = now;
        if (self->error || atomic_load(&version) == now)
            return !self->error;
    }
}

qt_proposal_t *qt_proposal_new(void)
{
    start();
    return qt_zeroed_(sizeof(qt_proposal_t));
}

void qt_proposal_free(qt_proposal_t *proposal)
{
    if (proposal)
        free(proposal->entries);
    free(proposal);
}

void qt_proposal_clear(qt_proposal_t *self)
{
    /* Latest first, so that each is still found by way of the earlier ones. */
    while (self->count)
        *place_of(self, self->entries[--self->count].slot) = 0;
    self->error = 0;
}

int qt_proposal_read(qt_proposal_t *self, const uintptr_t *slot, uintptr_t *value)
{
    qt_entry_t *entry = entry_for(self, slot);
    if (entry && !entry->read && !entry->written) {
        do
            entry->seen = entry->value = get(slot);
        while (atomic_load(&version) != self->version && catch_up(self));
        entry->read = true;
    }
    *value = self->error ? 0 : entry->value;
    return self->error;
}

int qt_proposal_write(qt_proposal_t *self, uintptr_t *slot, uintptr_t value)
{
    qt_entry_t *entry = entry_for(self, slot);
    if (entry) {
        entry->value = value;
        entry->written = true;
    }
    return self->error;
}

int qt_proposal_apply_(qt_proposal_t *self)
{
    for (uint64_t known; !self->error; catch_up(self)) {
        known = self->version;
        if (!atomic_compare_exchange_strong(&version, &known, known + 1))
            continue;
        for (size_t i = 0; i < self->count; i++)
            if (self->entries[i].written)
                self->entries[i].value = replace(self->entries[i].slot, self->entries[i].value);
        end_writing();
        break;
    }
    return self->error;
}

int qt_proposal_commit(qt_proposal_t *self)
{
    int error = qt_proposal_apply_(self);
    qt_proposal_clear(self);
    return error;
}
