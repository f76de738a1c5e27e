/* A thread that runs just past the end of its stack. */
#include "threads/common.h"

static NOINLINE void descend(uintptr_t floor)
{
    volatile char frame[200];
    for (size_t i = 0; i < sizeof frame; i++)
        frame[i] = 1;
    if ((uintptr_t)frame > floor)
        descend(floor);
    frame[0] = 2;
}

static void *overflow(void *unused)
{
    descend((uintptr_t)&unused - (66 << 10));
    return NULL;
}

int main(void)
{
    qt_thread_t thread;
    qt_thread_options_t options = {.name = "deep", .stack_size = 64 << 10};
    OK(qt_thread_spawn(&thread, overflow, NULL, &options));
    return (int)join(thread);
}
