/* What the overflow report and qt.dump say of a fiber. */
#ifndef QT_PYTHON_REPORT_H
#define QT_PYTHON_REPORT_H

#include "python/core/fiber.h"
#include "stack/overflow.h"

/* For stacks whose owner is a Fiber. */
extern const qt_reporter_t fiber_reporter;

extern PyMethodDef report_functions[];

#endif
