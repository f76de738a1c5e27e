/* Proposals. Writers take turns, and put the address of each slot in a journal before they write to
 * it. Reading takes no lock: a reader looks at what the journal has gained, waits only for a commit
 * under way that writes what it has read, and checks by value whatever else was written. So slots
 * need no header, and a value that has gone and come back is no conflict. */
#define _GNU_SOURCE
#include "services/proposal.h"

#include "services/services.h"

#include <stdlib.h>
#include <string.h>

enum { JOURNAL = 4096, STRIDE = 256 };

static qt_spin_t writer;
static _Atomic(const uintptr_t *) journal[JOURNAL]; /* a ring */
static _Atomic uint64_t begun, done; /* counts of writes; those of a commit are done together */

static void begin_writing(void)
{
    qt_spin_lock(&writer);
}

static void end_writing(void)
{
    atomic_store_explicit(&done, QT_PEEK(begun), memory_order_release);
    qt_spin_unlock(&writer);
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
    uint64_t count = QT_PEEK(begun);
    atomic_store_explicit(&journal[count % JOURNAL], slot, memory_order_release);
    atomic_store_explicit(&begun, count + 1, memory_order_release);
    __atomic_store_n(slot, value, __ATOMIC_RELEASE);
    return before;
}

/* Whether the journal's entries from `first` on were still there when the caller read them. */
static bool is_on_record(uint64_t first)
{
    return atomic_load(&begun) - first < JOURNAL;
}

uintptr_t qt_proposal_load(const uintptr_t *slot)
{
    for (unsigned tries = 0;; qt_back_off_(tries++)) {
        uint64_t first = atomic_load(&done), at = first;
        uintptr_t value = get(slot);
        uint64_t end = atomic_load(&begun);
        while (at < end && at - first < JOURNAL && atomic_load(&journal[at % JOURNAL]) != slot)
            at++;
        if (at == end && is_on_record(first))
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

/* The entry of the slot that the journal has at `at`, if that has been read. */
static qt_entry_t *reader_of(qt_proposal_t *self, uint64_t at)
{
    uint32_t place = *place_of(self, atomic_load(&journal[at % JOURNAL]));
    return place && self->entries[place - 1].read ? &self->entries[place - 1] : NULL;
}

static void check(qt_proposal_t *self, const qt_entry_t *entry, const qt_entry_t *fresh)
{
    if (entry && entry != fresh && entry->read && get(entry->slot) != entry->seen)
        self->error = EAGAIN;
}

/* Brings the proposal up to the last commit that is done, or fails it. `fresh`, if not null, gets
 * its value as of then. If the journal has lost what it needs, or is the longer, it checks its
 * whole log. It reads the journal between strides of that, or steady writers would outrun it each
 * time. */
static void catch_up(qt_proposal_t *self, qt_entry_t *fresh)
{
    if (fresh)
        fresh->seen = fresh->value = get(fresh->slot);
    if (atomic_load(&begun) == self->version)
        return;
    size_t unchecked = 0; /* entries that a pass over the whole log has yet to reach */
    for (unsigned tries = 0; self->count && !self->error;) {
        uint64_t now = atomic_load(&done), first = self->version, at;
        if (fresh)
            fresh->seen = fresh->value = get(fresh->slot);
        if (!is_on_record(first) || (!unchecked && now - first > self->count)) {
            unchecked = self->count;
            first = now;
        }
        for (unsigned i = 0; unchecked && i < STRIDE; i++)
            check(self, &self->entries[--unchecked], fresh);
        for (at = first; at < now; at++)
            check(self, reader_of(self, at), fresh);
        uint64_t end = atomic_load(&begun);
        while (at < end && at - first < JOURNAL && !reader_of(self, at))
            at++;
        bool kept_up = is_on_record(first);
        if (kept_up)
            self->version = now;
        if (kept_up && at == end && !unchecked)
            return;
        if ((!kept_up || at != end) && atomic_load(&done) == now)
            qt_back_off_(tries++);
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
    self->version = atomic_load(&done);
}

int qt_proposal_read(qt_proposal_t *self, const uintptr_t *slot, uintptr_t *value)
{
    qt_entry_t *entry = entry_for(self, slot);
    if (entry && !entry->read && !entry->written) {
        entry->read = true;
        catch_up(self, entry);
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
    bool writes = false;
    for (size_t i = 0; i < self->count; i++)
        writes = writes || self->entries[i].written;
    catch_up(self, NULL); /* most of the work, before others have to wait for it */
    if (self->error || !writes)
        return self->error;
    begin_writing();
    catch_up(self, NULL);
    for (size_t i = 0; i < self->count && !self->error; i++)
        if (self->entries[i].written)
            self->entries[i].value = replace(self->entries[i].slot, self->entries[i].value);
    end_writing();
    return self->error;
}

int qt_proposal_commit(qt_proposal_t *self)
{
    int error = qt_proposal_apply_(self);
    qt_proposal_clear(self);
    return error;
}
