# Cython declarations for qt_python.h. Put qt.get_include() in include_path and in include_dirs.

from cpython.object cimport PyObject, PyTypeObject


cdef extern from "qt_python.h":
    enum:
        QT_PYTHON_API_VERSION
        QT_FIBER_NEW
        QT_FIBER_RUNNING
        QT_FIBER_PARKED
        QT_FIBER_DEAD

    ctypedef struct qt_python_api_t:
        unsigned version
        PyTypeObject *fiber_type
        PyObject *fiber_exit
        PyObject *switch_error
        object (*create)(object function, size_t stack_size)
        object (*current)()
        object (*switch_to)(object fiber, PyObject *value)
        object (*switch_to_parent)(PyObject *value)
        object (*throw_into)(object fiber, object exception)
        int (*close)(object fiber) except -1
        int (*state)(object fiber) except -1
        object (*get_parent)(object fiber)
        int (*set_parent)(object fiber, object parent) except -1

    const qt_python_api_t *qt_python_import() except NULL
