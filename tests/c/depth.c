#include <signal.h>

/* Calls a function from deep in the stack, having written to each page on the way. */
int hold_depth(int size, void (*function)(void))
{
    volatile char frame[size + 1];
    for (int at = size; at >= 0; at -= 1024)
        frame[at] = 1;
    function();
    return frame[size];
}

static void do_nothing(void)
{
}

/* The same as a C thread's function. */
void *reach_depth(void *size)
{
    return (void *)(long)hold_depth((int)(long)size, do_nothing);
}

static void on_signal(int number)
{
    (void)number;
}

/* Takes a signal on its own stack at every level, down to `levels`. */
int signal_at_each_level(int levels)
{
    volatile char frame[512];
    frame[0] = 0;
    signal(SIGUSR1, on_signal);
    raise(SIGUSR1);
    return levels ? signal_at_each_level(levels - 1) + frame[0] : 1;
}
