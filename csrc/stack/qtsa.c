/* The table of checksums. Entries are packed, so that a check visits only threads that exist, and
 * chained from hash buckets, so that the other calls take constant time. */
#define _GNU_SOURCE
#include "stack/crc32c.h"

#include <errno.h>
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

typedef uint32_t ref_t; /* an index into the entries, which start at 1; 0 is none */

typedef struct {
    qt_t **id;
    void *real_id;
    qt_t *base;
    qt_t *sp; /* null while the thread runs */
    uint32_t crc;
    ref_t next; /* in the same bucket */
} entry_t;

struct qtsa {
    pthread_mutex_t lock; /* held while a stack is read, so that its thread cannot be resumed */
    size_t length;        /* of the mapping, with both guard pages */
    ref_t capacity;       /* of entries, and the number of buckets */
    ref_t count;
    ref_t *buckets; /* after the entries */
    entry_t entries[];
};

qtsa_t *QTsa_init(long max_threads)
{
    size_t page = (size_t)getpagesize(), each = sizeof(entry_t) + sizeof(ref_t);
    size_t count = (size_t)max_threads;
    if (max_threads < 1 || count > INT32_MAX) {
        errno = EINVAL;
        return NULL;
    }
    if (count > SIZE_MAX / 2 / each) {
        errno = ENOMEM;
        return NULL;
    }
    size_t inner = (sizeof(qtsa_t) + (count + 1) * each + page - 1) / page * page;
    char *start = mmap(NULL, inner + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    if (mprotect(start + page, inner, PROT_READ | PROT_WRITE) != 0) {
        munmap(start, inner + 2 * page);
        errno = ENOMEM;
        return NULL;
    }
    qtsa_t *table = (qtsa_t *)(void *)(start + page);
    pthread_mutex_init(&table->lock, NULL);
    table->length = inner + 2 * page;
    table->capacity = (ref_t)count;
    table->buckets = (ref_t *)(void *)&table->entries[count + 1];
    return table;
}

void QTsa_free(qtsa_t *table)
{
    if (table) {
        pthread_mutex_destroy(&table->lock);
        munmap((char *)table - getpagesize(), table->length);
    }
}

/* The reference to the entry for `id`, or else the 0 that ends its bucket. */
static ref_t *find(qtsa_t *table, qt_t **id)
{
    uint64_t hash = (uintptr_t)id * UINT64_C(0x9e3779b97f4a7c15) >> 32;
    ref_t *ref = &table->buckets[hash * table->capacity >> 32];
    while (*ref && table->entries[*ref].id != id)
        ref = &table->entries[*ref].next;
    return ref;
}

static ref_t *lock_and_find(qtsa_t *table, qt_t **id)
{
    pthread_mutex_lock(&table->lock);
    return find(table, id);
}

static int unlock(qtsa_t *table, int result)
{
    pthread_mutex_unlock(&table->lock);
    return result;
}

static void seal(entry_t *entry, qt_t *sp)
{
    entry->sp = sp;
    if (sp)
        entry->crc = qt_crc_seal_(sp, entry->base);
}

int QTsa_create(qtsa_t *table, qt_t **id, void *real_id, qt_t *sp_base)
{
    if (!table || !id || !sp_base)
        return QTSA_INVALID;
    ref_t *ref = lock_and_find(table, id);
    if (*ref)
        return unlock(table, QTSA_EXISTS);
    if (table->count == table->capacity)
        return unlock(table, QTSA_FULL);
    *ref = ++table->count;
    table->entries[*ref] = (entry_t){.id = id, .real_id = real_id, .base = sp_base};
    seal(&table->entries[*ref], *id);
    return unlock(table, QTSA_OK);
}

int QTsa_update(qtsa_t *table, qt_t **id, qt_t *curr_sp)
{
    if (!table || !id)
        return QTSA_INVALID;
    ref_t *ref = lock_and_find(table, id);
    if (!*ref)
        return unlock(table, QTSA_UNKNOWN);
    seal(&table->entries[*ref], curr_sp);
    return unlock(table, QTSA_OK);
}

int QTsa_check(qtsa_t *table, qt_t **id, void **victim)
{
    if (victim)
        *victim = NULL;
    if (!table)
        return QTSA_INVALID;
    ref_t running = *lock_and_find(table, id);
    if (id && !running)
        return unlock(table, QTSA_UNKNOWN);
    for (ref_t i = 1; i <= table->count; i++) {
        entry_t *entry = &table->entries[i];
        if (i != running && entry->sp && qt_crc_between_(entry->sp, entry->base) != entry->crc) {
            if (victim)
                *victim = entry->real_id;
            return unlock(table, QTSA_CORRUPT);
        }
    }
    return unlock(table, QTSA_OK);
}

int QTsa_abort(qtsa_t *table, qt_t **id)
{
    if (!table || !id)
        return QTSA_INVALID;
    ref_t *ref = lock_and_find(table, id), hole = *ref;
    if (!hole)
        return unlock(table, QTSA_UNKNOWN);
    *ref = table->entries[hole].next;
    ref_t last = table->count--;
    if (hole != last) {
        *find(table, table->entries[last].id) = hole;
        table->entries[hole] = table->entries[last];
    }
    return unlock(table, QTSA_OK);
}
