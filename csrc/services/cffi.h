/* The services' headers, for the cffi module. */
#include "threads/cffi.h"

#include "qt_proposal.h"
#include "qt_pshared.h"
#include "qt_runtime.h"
#include "qt_signals.h"
