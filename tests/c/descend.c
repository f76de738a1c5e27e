/* Uses as much stack as it is told to. */
#include "check.h"

NOINLINE int descend(int levels)
{
    volatile char frame[200] = {1};
    return levels ? descend(levels - 1) + frame[0] : 0;
}
