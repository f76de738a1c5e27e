/* A counter. Its value is its whole state, so a value that comes back does no harm. */
#include "qt_lockfree.h"

#include <errno.h>
#include <stdbool.h>

int64_t qt_counter_get(const qt_counter_t *counter)
{
    return __atomic_load_n(&counter->opaque, __ATOMIC_SEQ_CST);
}

int64_t qt_counter_add(qt_counter_t *counter, int64_t amount)
{
    return __atomic_fetch_add(&counter->opaque, amount, __ATOMIC_SEQ_CST);
}

int qt_counter_add_within(qt_counter_t *counter, int64_t amount, int64_t least, int64_t most,
                          int64_t *before)
{
    int64_t seen = qt_counter_get(counter), sum;
    bool fits;
    do
        fits = !__builtin_add_overflow(seen, amount, &sum) && least <= sum && sum <= most;
    while (fits && !__atomic_compare_exchange_n(&counter->opaque, &seen, sum, true,
                                                __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST));
    if (before)
        *before = seen;
    return fits ? 0 : ERANGE;
}
