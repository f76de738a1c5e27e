/* Checksums over parked stacks, so that a damaged fiber is never resumed. */
#ifndef QT_PYTHON_SEAL_H
#define QT_PYTHON_SEAL_H

#include "python/core/fiber.h"

int seal_init(void);

/* Whether every stack is sealed. Stacks in buffers always are. */
bool seal_checking(void);

extern PyMethodDef seal_functions[];

/* Seals a fiber that has just parked or been prepared. */
void seal_set(Fiber *fiber);

/* For a fiber with CARE_SEALED. On a mismatch seal_verify retires it as FIBER_BROKEN and calls
 * seal_raise, which raises StackCorruption and returns -1. */
bool seal_is_intact(const Fiber *fiber);
int seal_verify(Fiber *fiber);
int seal_raise(Fiber *victim);

/* Whether a fiber has frames that may be walked. The chain runs through its C stack. */
static inline bool fiber_is_readable(const Fiber *fiber)
{
    return (fiber_is_parked(fiber) || fiber->state == FIBER_ORPHANED) &&
           (!(fiber->care & CARE_SEALED) || seal_is_intact(fiber));
}

#endif
