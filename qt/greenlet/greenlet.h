/* greenlet's C API, for extensions that are compiled where qt.greenlet stands in for it. The result
 * runs on either. Call PyGreenlet_Import() first, in each file that uses the rest. */
#ifndef Py_GREENLETOBJECT_H
#define Py_GREENLETOBJECT_H

#include <Python.h>

typedef struct _greenlet {
    PyObject_HEAD
    PyObject *weakreflist;
    PyObject *dict;
    void *pimpl; /* private */
} PyGreenlet;

/* What the capsule points to. */
typedef struct {
    PyTypeObject *type;
    PyObject *error;
    PyObject *exit;
    PyGreenlet *(*create)(PyObject *run, PyGreenlet *parent);
    PyGreenlet *(*current)(void);
    PyObject *(*throw_into)(PyGreenlet *self, PyObject *type, PyObject *value, PyObject *traceback);
    PyObject *(*switch_to)(PyGreenlet *self, PyObject *args, PyObject *kwargs);
    int (*set_parent)(PyObject *self, PyGreenlet *parent);
    int (*is_main)(PyGreenlet *self);
    int (*is_started)(PyGreenlet *self);
    int (*is_active)(PyGreenlet *self);
    PyGreenlet *(*get_parent)(PyGreenlet *self);
} qt_greenlet_api_t;

static void **_PyGreenlet_API __attribute__((unused));
#define QT_GREENLET_API_ ((const qt_greenlet_api_t *)_PyGreenlet_API)

/* On failure, _PyGreenlet_API is null and an exception is set. */
#define PyGreenlet_Import()                                                \
    {                                                                      \
        _PyGreenlet_API = (void **)PyCapsule_Import("greenlet._C_API", 0); \
    }

#define PyGreenlet_Type (*QT_GREENLET_API_->type)
#define PyGreenlet_Check(object) ((object) && PyObject_TypeCheck(object, &PyGreenlet_Type))
#define PyExc_GreenletError (QT_GREENLET_API_->error)
#define PyExc_GreenletExit (QT_GREENLET_API_->exit)

/* Each of these returns a new reference. A main greenlet's parent is null, with no exception. */
#define PyGreenlet_New (QT_GREENLET_API_->create)
#define PyGreenlet_GetCurrent (QT_GREENLET_API_->current)
#define PyGreenlet_Throw (QT_GREENLET_API_->throw_into)
#define PyGreenlet_Switch (QT_GREENLET_API_->switch_to)
#define PyGreenlet_GetParent (QT_GREENLET_API_->get_parent)
#define PyGreenlet_GET_PARENT PyGreenlet_GetParent

/* Each of these returns -1 on failure. */
#define PyGreenlet_SetParent(self, parent) QT_GREENLET_API_->set_parent((PyObject *)(self), parent)
#define PyGreenlet_MAIN (QT_GREENLET_API_->is_main)
#define PyGreenlet_STARTED (QT_GREENLET_API_->is_started)
#define PyGreenlet_ACTIVE (QT_GREENLET_API_->is_active)

#endif
