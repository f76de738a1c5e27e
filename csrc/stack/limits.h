/* The limits that the process runs under. */
#ifndef QT_STACK_LIMITS_H
#define QT_STACK_LIMITS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* What the hardware leaves a process, at the least. */
#define QT_ALL_ADDRESSES (SIZE_MAX > UINT32_MAX ? (size_t)(1ull << 47) : (size_t)1 << 31)

/* The address space that the process may have, as of the last qt_limits_read_. */
size_t qt_address_space_(void);
void qt_limits_read_(void);

/* Whether RLIMIT_DATA is set. It leaves out stacks, which it knows by MAP_GROWSDOWN. */
bool qt_data_is_limited_(void);

/* RLIMIT_STACK, beyond which the kernel grows no mapping. */
size_t qt_stack_limit_(void);

/* The bytes in the process's page tables, or 0 if it cannot tell. Needs the pool's lock. */
size_t qt_page_tables_(void);

/* In words, the limit that a new mapping of `size` bytes has most likely run into. */
const char *qt_limit_hit_(size_t size);

#endif
