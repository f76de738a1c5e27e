/* The C stage of the pipeline. It runs without the GIL, on as many CPUs as there are. */
#include <qt_threads.h>

static int is_prime(intptr_t number)
{
    for (intptr_t divisor = 2; divisor <= number / divisor; divisor++)
        if (number % divisor == 0)
            return 0;
    return number > 1;
}

/* Passes the primes from one channel to another, and returns how many numbers it tested. */
void *keep_primes(void *argument)
{
    qt_channel_t **channels = argument;
    intptr_t tested = 0;
    /* Either call fails when its channel is closed, or this thread is cancelled. */
    for (void *word; qt_channel_recv(channels[0], &word, QT_FOREVER) == 0; tested++)
        if (is_prime((intptr_t)word) && qt_channel_send(channels[1], word, QT_FOREVER) != 0)
            break;
    return (void *)tested;
}
