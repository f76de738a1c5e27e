/* The runtime services for Python threads: the module qt.services._services. */
#ifndef QT_PYTHON_SERVICES_H
#define QT_PYTHON_SERVICES_H

#include "python/threads/threads.h"
#include "services/services.h"

/* module.c */

extern PyObject *Conflict, *HolderDied;

/* For the errors that concern no service in particular. Returns null. */
PyObject *raise_errno(int error);

/* pshared.c */

extern PyTypeObject SharedLock_Type, SharedCondition_Type, SharedSemaphore_Type;

/* proposal.c */

extern PyTypeObject Cell_Type, Proposal_Type;

/* signals.c */

extern PyMethodDef signal_functions[];

/* runtime.c */

extern PyTypeObject Engine_Type, StoppedWorld_Type;
extern PyMethodDef runtime_functions[];

#endif
