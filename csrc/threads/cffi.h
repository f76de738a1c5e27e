/* qt_threads.h for the cffi module, whose other code has no use for the redefined errno. */
#define QT_KEEP_ERRNO
#include "qt_threads.h"
