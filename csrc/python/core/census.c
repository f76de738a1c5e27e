#include "python/core/census.h"

/* Where an address is, or would go. */
static uintptr_t *place_of(const census_t *census, const void *address)
{
    size_t mask = ((size_t)1 << census->bits) - 1;
    size_t index = (uint64_t)(uintptr_t)address * 0x9E3779B97F4A7C15u >> (64 - census->bits);
    while (census->table[index] && (census->table[index] & ~(uintptr_t)1) != (uintptr_t)address)
        index = (index + 1) & mask;
    return &census->table[index];
}

/* Makes room for `count` in all. This uses none of CPython's heaps, which may be being walked. */
static bool reserve(census_t *census, size_t count)
{
    census_t old = *census;
    while ((size_t)1 << census->bits <= count + count / 2)
        census->bits++;
    if (old.table && old.bits == census->bits)
        return true;
    census->table = calloc((size_t)1 << census->bits, sizeof *census->table);
    for (size_t i = 0; old.table && census->table && i < (size_t)1 << old.bits; i++)
        if (old.table[i])
            *place_of(census, (void *)old.table[i]) = old.table[i];
    free(old.table);
    return census->table;
}

#ifdef Py_GIL_DISABLED
/* Other threads go on afterwards, and one that is filling in a tuple would fail if the census held
 * a reference to it. So an object may have been freed since. Its header can still be read, as
 * CPython's own lock-free reads require, until this thread next runs Python code. */

int census_init(void)
{
    return 0;
}

static int add(PyObject *object, void *arg)
{
    census_t *census = arg;
    if (reserve(census, ++census->count))
        *place_of(census, object) = (uintptr_t)object;
    return census->table != NULL;
}

bool census_take(census_t *census, long Py_UNUSED(generation))
{
    *census = (census_t){.bits = 14};
    PyUnstable_GC_VisitObjects(add, census);
    return census->table;
}

static bool is_still_live(PyObject *object)
{
    return Py_REFCNT(object) > 0 && PyObject_GC_IsTracked(object);
}
#else
static PyObject *get_objects;

int census_init(void)
{
    PyObject *gc = PyImport_ImportModule("gc");
    get_objects = gc ? PyObject_GetAttrString(gc, "get_objects") : NULL;
    Py_XDECREF(gc);
    return get_objects ? 0 : -1;
}

static PyObject *list_objects(long generation)
{
    if (generation >= 2)
        return PyObject_CallNoArgs(get_objects);
    PyObject *objects = PyObject_CallFunction(get_objects, "i", 0);
    if (objects && generation == 1) {
        PyObject *older = PyObject_CallFunction(get_objects, "i", 1);
        Py_SETREF(objects, older ? PySequence_InPlaceConcat(objects, older) : NULL);
        Py_XDECREF(older);
    }
    return objects;
}

bool census_take(census_t *census, long generation)
{
    *census = (census_t){.objects = list_objects(generation), .bits = 4};
    if (!census->objects || !PyList_Check(census->objects)) {
        PyErr_Clear();
        return false;
    }
    if (!reserve(census, census->count = (size_t)PyList_GET_SIZE(census->objects)))
        return false;
    for (size_t i = 0; i < census->count; i++) {
        PyObject *object = PyList_GET_ITEM(census->objects, i);
        *place_of(census, object) = (uintptr_t)object;
    }
    return true;
}

#define is_still_live(object) true
#endif

void census_drop(census_t *census)
{
    free(census->table);
    Py_XDECREF(census->objects);
}

bool census_has(const census_t *census, const void *address)
{
    return address && *place_of(census, address) && is_still_live((PyObject *)address);
}

bool census_claim(census_t *census, const PyObject *object)
{
    uintptr_t *place = place_of(census, object);
    bool first = !(*place & 1);
    *place |= 1;
    return first;
}
