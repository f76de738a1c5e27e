/* Notices the cycle collector's passes, through gc.callbacks. */
#ifndef QT_PYTHON_COLLECTOR_H
#define QT_PYTHON_COLLECTOR_H

#include "python/core/fiber.h"

/* Starts watching. Programs that seal no stack and have no C thread never pay for it. */
int collector_watch(void);

/* Whether `fiber` may be in the middle of a pass. The collector's list heads are then on its stack,
 * and other fibers write to them whenever they free an object that is listed. */
bool collector_is_on(const Fiber *fiber);

#endif
