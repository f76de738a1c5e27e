/* Keeping coverage.py's trace function in step with switches. */
#ifndef QT_PYTHON_COVERAGE_H
#define QT_PYTHON_COVERAGE_H

#include "python/core/fiber.h"

/* For a thread that has a trace function, once `self` has taken over from `previous`. Steals a
 * value, and returns it or an error in its place. Other trace functions see nothing of this. */
PyObject *coverage_follow(Fiber *previous, Fiber *self, PyObject *value);

#endif
