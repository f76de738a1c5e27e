/* The objects that a pass of the collector is about to look at. An address that is among them is
 * that of a live object, wherever it was read from. */
#ifndef QT_PYTHON_CENSUS_H
#define QT_PYTHON_CENSUS_H

#include "python/core/interp.h"

typedef struct census {
    PyObject *objects; /* with the GIL: a list, which gives each of them one more reference */
    uintptr_t *table;  /* their addresses, with the low bit set once claimed */
    size_t count;
    int bits; /* the logarithm of the table's size */
} census_t;

int census_init(void);

/* For a pass of `generation`. Both may run Python code, and neither raises. The second is due even
 * if the first fails. */
bool census_take(census_t *census, long generation);
void census_drop(census_t *census);

bool census_has(const census_t *census, const void *address);

/* For an object that it has: how many references others hold. */
#define census_references(object) (Py_REFCNT(object) - INTERP_HAS_GIL)

/* For an object that it has: true only the first time. */
bool census_claim(census_t *census, const PyObject *object);

#endif
