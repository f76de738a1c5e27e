/* A library that keeps a thread-local pointer to a record on the stack while it calls back. */
#include <pthread.h>
#include <stddef.h>

#ifndef PADDING
#define PADDING 1
#endif

typedef struct record {
    int value;
    struct record *outer;
} record_t;

#ifdef BY_KEY /* as older releases of pybind11 do, through CPython; after so many others */
void *PyThread_tss_alloc(void), *PyThread_tss_get(void *key);
int PyThread_tss_create(void *key), PyThread_tss_set(void *key, void *value);

static void *key;

__attribute__((constructor)) static void make_key(void)
{
    for (int i = 0; i < BY_KEY; i++)
        PyThread_tss_create(PyThread_tss_alloc());
    PyThread_tss_create(key = PyThread_tss_alloc());
}

#define GET() ((record_t *)PyThread_tss_get(key))
#define SET(record) PyThread_tss_set(key, record)
#elif defined(HARMLESS) /* it has no thread-local storage */
#define GET() ((record_t *)NULL)
#define SET(record) __asm__ __volatile__("" : : "r"(record) : "memory")

int under_buffer(int size, void (*callback)(void))
{
    char buffer[size];
    SET(buffer);
    callback();
    SET(buffer);
    return 0;
}
#else
static _Thread_local struct {
    void *before[PADDING];
    record_t *volatile current;
    void *cache; /* which is the OS thread's */
} locals;

#define GET() locals.current
#define SET(record) (locals.current = (record))

/* Returns the sum of what all the words point to, once the callback has returned. */
int with_many_words(int value, void (*callback)(void))
{
    int sum = 0;
    for (int i = 0; i < PADDING; i++)
        locals.before[i] = &value;
    callback();
    for (int i = 0; i < PADDING; i++)
        sum += *(int *volatile)locals.before[i];
    return sum;
}

void *swap_cache(void *cache)
{
    void *old = locals.cache;
    locals.cache = cache;
    return old;
}
#endif

int innermost(void)
{
    return GET() ? GET()->value : 0;
}

/* Returns what innermost() gives once the callback has returned. */
int with_record_if(int sets, int value, void (*callback)(void))
{
    record_t record = {value, GET()};
    SET(sets ? &record : record.outer);
    callback();
    int seen = innermost();
    SET(record.outer);
    return seen;
}

int with_record(int value, void (*callback)(void))
{
    return with_record_if(1, value, callback);
}

void publish(record_t *record)
{
    SET(record);
}

/* It is up to the callback to publish the record. */
int with_lent_record(int value, void (*callback)(record_t *))
{
    record_t record = {value, NULL};
    callback(&record);
    int seen = innermost();
    SET(NULL);
    return seen;
}
