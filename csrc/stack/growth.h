/* Growing stacks, which keep their full depth under a limit on address space. The limit counts what
 * is mapped, so such a stack maps only its start, and the kernel extends that as it is touched.
 *
 *   | guard page | not mapped yet ... <- | the first QT_KEPT bytes | annex |
 *
 * The gap has to stay free, so these stacks lie far from where the kernel puts other mappings.
 *
 * Growth that meets the limit is a fault. So while any such stack exists, the process holds a
 * reserve of address space, from which the fault handler extends the stack. No new one is made
 * until the reserve is whole again. */
#ifndef QT_STACK_GROWTH_H
#define QT_STACK_GROWTH_H

#include "qt_stack.h"

#include <stdbool.h>

/* These three need the pool's lock. */

/* Maps a growing stack, and returns its base. Null if it does not fit, or could not grow here. */
char *qt_growing_map_(size_t size, size_t annex);
void qt_growing_unmap_(const qt_stack_t *stack, size_t annex);

/* Refills the reserve. False if there is then too little for stacks to reach their full depth. */
bool qt_reserve_refill_(void);

/* What a new growing stack takes of the limit. */
size_t qt_growing_bytes_(size_t annex);

/* The depth to which a stack of any kind is mapped. */
size_t qt_stack_mapped_(const qt_stack_t *stack);

/* Maps a growing stack at least as far as `address`, from the reserve if need be and `may_borrow`.
 * Async-signal-safe. */
bool qt_growing_extend_(const qt_stack_t *stack, const void *address, bool may_borrow);

/* Unmaps what a growing stack has grown beyond `depth`. Returns whether there was any. */
bool qt_growing_shrink_(const qt_stack_t *stack, size_t depth);

#endif
