/* What stands in for the GIL in a free-threaded build. */
#include "python/core/interp_private.h"

#ifdef Py_GIL_DISABLED

PyMutex interp_shared_mutex;

/* Unless it is ours, its holder, or whoever was about to be handed it, has stayed behind. */
void interp_enter_child(void)
{
    PyThreadState *ts = PyThreadState_GetUnchecked();
    for (uintptr_t tag = ts ? ts->critical_section : 0; _PyCriticalSection_IsActive(tag);) {
        PyCriticalSection *section =
            (PyCriticalSection *)(tag & ~(uintptr_t)_Py_CRITICAL_SECTION_MASK);
        if (section->_cs_mutex == &interp_shared_mutex)
            return;
        tag = section->_cs_prev;
    }
    interp_shared_mutex = (PyMutex){0};
}

/* Whether no other thread can be running. */
static bool is_alone(void)
{
    return PyInterpreterState_Get()->stoptheworld.world_stopped ||
           _PyRuntime.stoptheworld.world_stopped || interp_is_finalizing();
}

bool interp_begin_stop(void)
{
    if (is_alone())
        return false;
    _PyEval_StopTheWorld(PyInterpreterState_Get());
    return true;
}

void interp_resume_others(void)
{
    _PyEval_StartTheWorld(PyInterpreterState_Get());
}

/* A stopped thread has given up its sections, but it may have been handed the mutex as it slept. A
 * fiber that is landing has yet to take back its own, which CPython would take for held. */
void interp_begin_section(PyCriticalSection *section, PyMutex *mutex)
{
    if (unlikely(PyMutex_IsLocked(mutex)) && is_alone()) {
        section->_cs_mutex = NULL;
        return;
    }
    PyThreadState *ts = PyThreadState_Get();
    if (unlikely(ts->critical_section & _Py_CRITICAL_SECTION_INACTIVE) && !is_alone())
        _PyCriticalSection_Resume(ts);
    PyCriticalSection_BeginMutex(section, mutex);
}

void interp_end_section(PyCriticalSection *section)
{
    if (section->_cs_mutex)
        PyCriticalSection_End(section);
}

void interp_suspend_sections(PyThreadState *ts)
{
    _PyCriticalSection_SuspendAll(ts);
}

void interp_resume_sections(PyThreadState *ts)
{
    if (ts->critical_section & _Py_CRITICAL_SECTION_INACTIVE)
        _PyCriticalSection_Resume(ts);
}

bool interp_has_objects_to_free(const PyThreadState *ts)
{
    return __atomic_load_n(&ts->eval_breaker, __ATOMIC_RELAXED) & _PY_EVAL_EXPLICIT_MERGE_BIT;
}

bool interp_try_incref_shared(PyObject *self)
{
    if (!is_alone())
        return !_Py_IsOwnedByCurrentThread(self) && PyUnstable_TryIncRef(self);
    if (Py_REFCNT(self) == 0)
        return false;
    PyUnstable_EnableTryIncRef(self);
    Py_INCREF(self);
    return true;
}

void interp_resurrect(PyObject *self)
{
    _PyObject_ResurrectStart(self);
}

bool interp_end_resurrection(PyObject *self)
{
    return _PyObject_ResurrectEnd(self);
}

#else

void interp_enter_child(void)
{
}

bool interp_has_objects_to_free(const PyThreadState *ts)
{
    (void)ts;
    return false;
}

void interp_resurrect(PyObject *self)
{
    Py_SET_REFCNT(self, 1);
}

bool interp_end_resurrection(PyObject *self)
{
    Py_SET_REFCNT(self, Py_REFCNT(self) - 1);
    return Py_REFCNT(self) > 0;
}

#endif
