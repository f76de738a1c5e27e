/* Fibers and the cycle collector. */
#ifndef QT_PYTHON_COLLECTOR_H
#define QT_PYTHON_COLLECTOR_H

#include "python/core/fiber.h"

int collector_init(void);

/* For a home that opens, and for one that has closed and has no fibers left. */
int collector_enter(Home *home);
void collector_leave(Home *home);

/* Gives a fiber that has frames its `contents`, if there is memory. Runs no Python code. */
void collector_show(Fiber *fiber);

/* Makes its `contents`, if any, show nothing from now on. */
void collector_forget(Fiber *fiber);

/* Whether `fiber`, or any fiber of `home`, is in the middle of a pass. The collector's list heads
 * are then on its stack, and other fibers write to them whenever they free an object. */
bool collector_is_on(const Fiber *fiber);
bool collector_is_in(const Home *home);

/* The same, or there is a pass that no callback has told us of, as at shutdown. */
bool collector_may_be_on(const Fiber *fiber);

/* Whether there can be no further pass until `fiber` goes on. */
bool collector_waits_for(const Fiber *fiber);

#endif
