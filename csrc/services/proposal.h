/* The insides of a proposal. */
#ifndef QT_SERVICES_PROPOSAL_H
#define QT_SERVICES_PROPOSAL_H

#include "qt_proposal.h"

#include <stdbool.h>
#include <stddef.h>

#pragma GCC visibility push(hidden)

/* One for each slot that has been read or written. */
typedef struct {
    uintptr_t *slot;
    uintptr_t seen;  /* if it was read */
    uintptr_t value; /* what a read gives; after a commit that wrote it, what the slot had */
    bool read, written;
} qt_entry_t;

struct qt_proposal {
    qt_entry_t *entries;
    size_t count, room;
    uint32_t *places; /* a hash table of twice `room`: 1 + the index of an entry, or 0 */
    uint64_t version; /* how many writes were done when the reads were last known to hold */
    int error;
};

/* qt_proposal_commit, but it leaves the entries to be looked at. */
int qt_proposal_apply_(qt_proposal_t *proposal);

#pragma GCC visibility pop

#endif
