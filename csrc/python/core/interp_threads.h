/* What stands in for the GIL in a free-threaded build. With the GIL, none of it costs anything.
 *
 *   One OS thread's state   Its owner takes no lock. Any other thread first stops the world, which
 *                           finds the owner at a point where it could have given up a GIL.
 *   An object's state       A critical section. Like the GIL it is given up when its thread blocks
 *                           or switches, and so at any call that may run Python code.
 *   The rest                One critical section for all of it, since none of it is on a fast path.
 *
 * Each of the three macros lasts to the end of its block. interp.h includes this file. */
#ifndef QT_PYTHON_INTERP_THREADS_H
#define QT_PYTHON_INTERP_THREADS_H

#include <stdatomic.h>
#include <stddef.h>

#ifdef Py_GIL_DISABLED

#define INTERP_HAS_GIL false
#define INTERP_MODULE_SLOTS            \
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, \
    {                                  \
        0                              \
    }
#define INTERP_PER_THREAD _Thread_local

/* Stops may nest. No Python code may run in one, so it is no place to raise or to drop an object.
 */
#define INTERP_STOP_OTHERS_IF(condition)                                       \
    __attribute__((cleanup(interp_end_stop), unused)) const bool interp_stop = \
        unlikely(condition) && interp_begin_stop()

#define INTERP_SECTION(object) INTERP_SECTION_ON(&((PyObject *)(object))->ob_mutex)
#define INTERP_SHARED_SECTION() INTERP_SECTION_ON(&interp_shared_mutex)

#define INTERP_SECTION_ON(mutex)                                                   \
    __attribute__((cleanup(interp_end_section))) PyCriticalSection interp_section; \
    interp_begin_section(&interp_section, mutex)

extern PyMutex interp_shared_mutex;

void interp_begin_section(PyCriticalSection *section, PyMutex *mutex);
void interp_end_section(PyCriticalSection *section);

/* False if no other thread can be running anyway. */
bool interp_begin_stop(void);
void interp_resume_others(void);

static inline void interp_end_stop(const bool *stopped)
{
    if (*stopped)
        interp_resume_others();
}

bool interp_try_incref_shared(PyObject *object);

#else

#define INTERP_HAS_GIL true
#define INTERP_MODULE_SLOTS \
    {                       \
        0                   \
    }
#define INTERP_PER_THREAD
#define INTERP_STOP_OTHERS_IF(condition) (void)(false && (condition))
#define INTERP_SECTION(object) (void)(object)
#define INTERP_SHARED_SECTION() (void)0

#endif

#define INTERP_STOP_OTHERS() INTERP_STOP_OTHERS_IF(true)

/* Adds to a count that any thread may change, and returns the sum. */
static inline size_t interp_add(_Atomic size_t *count, ptrdiff_t change)
{
    if (!INTERP_HAS_GIL)
        return atomic_fetch_add(count, (size_t)change) + (size_t)change;
    size_t sum = atomic_load_explicit(count, memory_order_relaxed) + (size_t)change;
    atomic_store_explicit(count, sum, memory_order_relaxed);
    return sum;
}

/* Takes a reference by way of a pointer that is not one. Fails if the object is on its way to being
 * freed, which can take any time: CPython defers deallocation near the end of a stack. Unless the
 * others are stopped, it may also fail once for an object that another thread has made. */
static inline bool interp_try_incref(void *pointer)
{
    PyObject *object = pointer;
#ifdef Py_GIL_DISABLED
    if (unlikely(!_Py_IsOwnedByCurrentThread(object) || !object->ob_ref_local))
        return interp_try_incref_shared(object);
#else
    if (unlikely(Py_REFCNT(object) == 0))
        return false;
#endif
    Py_INCREF(object);
    return true;
}

/* For a destructor: gives its object one reference. The second takes that back, and returns whether
 * there are others. */
void interp_resurrect(PyObject *object);
bool interp_end_resurrection(PyObject *object);

/* Whether other threads have dropped objects that this one made. It frees them when it next runs
 * Python code. */
bool interp_has_objects_to_free(const PyThreadState *ts);

/* For the child of a fork, at once. */
void interp_enter_child(void);

/* Around allocations in which no finalizer may run. Only CPython 3.11 collects there. */
static inline bool interp_pause_collector(void)
{
    return !PY_FROM(12) && PyGC_Disable();
}

static inline void interp_resume_collector(bool paused)
{
    if (paused)
        PyGC_Enable();
}

#endif
