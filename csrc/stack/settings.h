/* The QUICKTHREADS_* environment variables. */
#ifndef QT_STACK_SETTINGS_H
#define QT_STACK_SETTINGS_H

#include "qt_stack.h"

#include <stdbool.h>

typedef struct qt_settings {
    size_t stack_size; /* QUICKTHREADS_STACK_SIZE, or 0 */
    qt_guard_t guard;  /* QUICKTHREADS_GUARD: the best kind that may be used */
    bool check;        /* QUICKTHREADS_CHECK */
} qt_settings_t;

/* A variable that is unset, empty or unreadable has its default. */
const qt_settings_t *qt_settings_(void);

/* The size for a stack that nobody has given one: the setting if there is one, and else 8 MiB or
 * `wanted`, if that is more. */
size_t qt_stack_size_for_(size_t wanted);

/* The bytes in a size such as "1.5M", or -1. */
double qt_parse_size_(const char *text);

#endif
