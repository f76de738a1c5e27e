/* Three threads take turns. Build with: cc main.c stp.c $(pkg-config --cflags --libs quickthreads)
 */
#include "stp.h"

#include <stdio.h>

static void count(const char *name, long from, long to)
{
    for (long i = from; i <= to; i++) {
        printf("%s %ld\n", name, i);
        stp_yield();
    }
}

static void quit_early(void *name)
{
    printf("%s quits\n", (const char *)name);
    stp_abort();
}

int main(void)
{
    int nbytes = 3 * sizeof(qt_word_t);
    if (stp_creates((void (*)(void))count, nbytes, "a", 1L, 3L) < 0 ||
        stp_create(quit_early, "b") < 0 ||
        stp_creates((void (*)(void))count, nbytes, "c", 10L, 11L) < 0) {
        perror("cannot create a thread");
        return 1;
    }
    stp_start();
    puts("done");
    return 0;
}
