/* Keeping coverage.py's trace function in step with switches. */
#ifndef QT_PYTHON_COVERAGE_H
#define QT_PYTHON_COVERAGE_H

#include "python/core/fiber.h"

/* For a thread that has a trace function, once `self` has taken over from `previous`. Keeps any
 * exception. Other trace functions see nothing of this. */
void coverage_follow(Fiber *previous, Fiber *self);

#endif
