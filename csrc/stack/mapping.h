/* The system calls that map stacks. A memory profiler counts all that goes through the C library's
 * mmap as allocated, so these ask the kernel themselves. All are async-signal-safe. */
#ifndef QT_STACK_MAPPING_H
#define QT_STACK_MAPPING_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>

#ifndef MAP_FIXED_NOREPLACE
#define MAP_FIXED_NOREPLACE 0x100000
#endif

/* Maps private memory with some more `flags`, at `start` unless that is null. Null on failure. */
char *qt_map_(char *start, size_t length, int protection, int flags);

bool qt_unmap_(char *start, size_t length);

/* Makes a PROT_NONE range writable. This is a step of its own, since after mlockall a writable
 * mapping would be filled at once. */
bool qt_make_usable_(char *start, size_t length);

#endif
