/* How a language runtime takes part in the overflow report. All of this runs in a signal handler.
 */
#ifndef QT_STACK_OVERFLOW_H
#define QT_STACK_OVERFLOW_H

#include "qt_stack.h"

/* Text on its way to stderr. */
typedef struct {
    size_t length;
    char text[256];
} qt_report_t;

void qt_report_char_(qt_report_t *report, char c);
void qt_report_text_(qt_report_t *report, const char *text);
void qt_report_number_(qt_report_t *report, uintptr_t number);
void qt_report_address_(qt_report_t *report, const void *address);

/* For a stack that has an owner. */
typedef struct qt_reporter {
    void (*name)(qt_report_t *report, void *owner);
    void (*traceback)(qt_report_t *report, void *owner); /* whole lines */
    void (*extended)(void *owner); /* the handler has had to grow its stack; see growth.h */
} qt_reporter_t;

/* The guard that an OS thread needs for qt_watch_own_stack_. */
#define QT_OWN_GUARD ((size_t)64 << 10)

/* qt_stack_watch_overflow, with the calling OS thread's own stack too, or no longer for null. This
 * one is ordinary code. `stack` has the name and size to report, and gets its `base`. */
void qt_watch_own_stack_(qt_stack_t *stack);

#endif
