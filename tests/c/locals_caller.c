/* A library with no thread-local storage, which keeps a record of its own in that of locals.c. */
#include <stddef.h>

void publish(void *record);
int innermost(void);

int solve(int value, int size, void (*callback)(void))
{
    int record[size];
    record[0] = value;
    publish(record);
    callback();
    int seen = innermost();
    publish(NULL);
    return seen;
}
