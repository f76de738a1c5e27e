#include "python/seal.h"

#include "python/collector.h"
#include "python/stack.h"
#include "qt_guard.h"
#include "stack/settings.h"

static PyObject *StackCorruption;

bool seal_checking(void)
{
    return qt_settings_()->check;
}

int seal_init(PyObject *glue)
{
    if (!(StackCorruption = PyObject_GetAttrString(glue, "StackCorruption")))
        return -1;
    return seal_checking() ? collector_watch() : 0;
}

static uint32_t checksum(const Fiber *fiber)
{
    return qt_crc32c(0, fiber->sp, (size_t)(stack_span(fiber).top - (char *)fiber->sp));
}

void seal_set(Fiber *fiber)
{
    if (collector_is_on(fiber))
        return;
    fiber->seal = checksum(fiber);
    fiber->care |= CARE_SEALED;
}

bool seal_is_intact(const Fiber *fiber)
{
    return fiber->seal == checksum(fiber);
}

int seal_verify(Fiber *fiber)
{
    if (seal_is_intact(fiber))
        return 0;
    fiber_pin(fiber);
    fiber_retire(fiber, FIBER_BROKEN);
    return seal_raise(fiber);
}

int seal_raise(Fiber *victim)
{
    PyErr_Clear();
    PyObject *error = PyObject_CallOneArg(StackCorruption, (PyObject *)victim);
    if (error)
        interp_put_error(error);
    return -1;
}
