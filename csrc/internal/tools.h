/* Keeping sanitizers and valgrind out of code that reads or moves whole stacks, with their red
 * zones, dead frames and bytes that were never written. */
#ifndef QT_INTERNAL_TOOLS_H
#define QT_INTERNAL_TOOLS_H

#include <stddef.h>

/* With no_sanitize alone, clang still tells ThreadSanitizer of each call and return. With the
 * other alone, it inlines the function into a caller and checks it there. */
#if __has_attribute(disable_sanitizer_instrumentation)
#define QT_UNSANITIZED \
    __attribute__((no_sanitize("address", "thread"), disable_sanitizer_instrumentation))
#else
#define QT_UNSANITIZED __attribute__((no_sanitize("address", "thread")))
#endif

#ifdef QT_VALGRIND
#include <valgrind/memcheck.h>
#define QT_VALGRIND_DEFINE(start, length) ((void)VALGRIND_MAKE_MEM_DEFINED(start, length))
#define QT_VALGRIND_ADD_STACK(start, length) \
    VALGRIND_STACK_REGISTER(start, (char *)(start) + (length))
#define QT_VALGRIND_REMOVE_STACK(id) VALGRIND_STACK_DEREGISTER(id)
#define QT_VALGRIND_MUTE() VALGRIND_DISABLE_ERROR_REPORTING
#define QT_VALGRIND_UNMUTE() VALGRIND_ENABLE_ERROR_REPORTING
#define QT_ON_VALGRIND RUNNING_ON_VALGRIND
#else
#define QT_VALGRIND_DEFINE(start, length) ((void)(start), (void)(length))
#define QT_VALGRIND_ADD_STACK(start, length) ((void)(start), (void)(length), 0u)
#define QT_VALGRIND_REMOVE_STACK(id) ((void)(id))
#define QT_VALGRIND_MUTE() ((void)0)
#define QT_VALGRIND_UNMUTE() ((void)0)
#define QT_ON_VALGRIND 0
#endif

#endif
