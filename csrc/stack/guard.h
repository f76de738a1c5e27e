/* Guards: the pages past the deep end of a stack. Callers hold the pool's lock. */
#ifndef QT_STACK_GUARD_H
#define QT_STACK_GUARD_H

#include "internal/tools.h"
#include "qt_stack.h"

#include <stdbool.h>

#define QT_MAX_GUARD ((size_t)64 << 10)

/* Guards a range with the best kind that is left. False if the kernel is out of memory. */
bool qt_guard_install_(void *start, size_t length, qt_guard_t *kind);

/* vm.max_map_count, or its default if that cannot be read. Needs no lock. */
long qt_max_map_count_(void);

/* Accounts for mappings that single stacks add. False if the process would be left too few. */
bool qt_mappings_take_(long count);
void qt_mappings_return_(long count);

/* Records that a guard has been unmapped. */
void qt_guard_forget_(qt_guard_t kind);

/* Whether any of `count` 16-byte probes, `stride` bytes apart, finds a bit set. Reading an
 * untouched page maps the shared zero page, which costs no memory. */
QT_UNSANITIZED static inline bool qt_probe_dirty_(const char *start, size_t count, size_t stride)
{
    typedef uint64_t probe_t __attribute__((vector_size(16), may_alias));
    probe_t bits = {0, 0};
    QT_VALGRIND_MUTE();
#pragma GCC unroll 16
    for (size_t i = 0; i < count; i++)
        bits |= *(const probe_t *)(const void *)(start + i * stride);
    uint64_t any = bits[0] | bits[1];
    QT_VALGRIND_UNMUTE();
    QT_VALGRIND_DEFINE(&any, sizeof any);
    return any != 0;
}

#endif
