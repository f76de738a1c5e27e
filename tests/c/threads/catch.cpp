/* Each thread rethrows its own exception, after others have caught theirs on the same worker. */
#include "qt_threads.h"

static void *rethrow_after_yield(void *number)
{
    try {
        try {
            throw number;
        } catch (...) {
            qt_thread_yield();
            throw;
        }
    } catch (void *caught) {
        return caught;
    }
}

static void *count_mix_ups(void *)
{
    qt_thread_t threads[3];
    intptr_t wrong = 0;
    for (qt_thread_t &thread : threads)
        qt_thread_spawn(&thread, rethrow_after_yield, &thread, nullptr);
    for (qt_thread_t &thread : threads) {
        void *result = nullptr;
        wrong += qt_thread_join(thread, &result, QT_FOREVER) != 0 || result != &thread;
    }
    return reinterpret_cast<void *>(wrong);
}

int main()
{
    void *wrong;
    qt_threads_set_concurrency(1);
    return qt_threads_run(count_mix_ups, nullptr, &wrong) != 0 || wrong;
}
