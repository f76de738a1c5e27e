/* The parts of qt.h that are the same on every CPU. */
#define QT_RAW_
#include "qt.h"

#include <stdlib.h>
#include <unistd.h>

qt_t *qt_vargs(qt_t *sp, int nbytes, va_list args, void *t, qt_startup_t *startup,
               qt_vuserf_t *userf, qt_cleanup_t *cleanup)
{
    size_t count = nbytes > 0 ? ((size_t)nbytes + sizeof(qt_word_t) - 1) / sizeof(qt_word_t) : 0;
    qt_word_t words[count + 1];
    va_list rest;

    va_copy(rest, args);
    for (size_t i = 0; i < count; i++)
        words[i] = va_arg(rest, qt_word_t);
    va_end(rest);
    words[count] = 0;
    return qt_vargs_array(sp, count, words, t, startup, userf, cleanup);
}

void qt_error(void)
{
    /* Not stdio, which wants kilobytes of a stack that may be tiny. */
    static const char message[] = "Fatal: a thread's only or cleanup function returned; "
                                  "it must end in QT_ABORT\n";
    ssize_t written = write(STDERR_FILENO, message, sizeof message - 1);
    (void)written;
    abort();
}
