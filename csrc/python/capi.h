/* The capsule that qt_python.h declares. */
#ifndef QT_PYTHON_CAPI_H
#define QT_PYTHON_CAPI_H

#include "python/core/interp.h"

int capi_add_to(PyObject *module);

#endif
