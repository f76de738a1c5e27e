/* What we know of ELF and of the C library: which thread-local storage each loaded library can
 * reach, and how to step from one of its frames to the caller's. */
#ifndef QT_PYTHON_ELF_H
#define QT_PYTHON_ELF_H

#include "python/core/interp.h"

/* A set of places in thread-local storage. Each large block has one of the other bits. */
typedef uint64_t reach_t;

#define REACH_FOREIGN ((reach_t)1) /* no place: the code is a library's, which may be unloaded */
#define REACH_SMALL ((reach_t)2)   /* every small block, and every pthread key */
#define REACH_ALL UINT64_MAX

/* A return address, and the frame that it returns into. */
typedef struct {
    uintptr_t address;
    reach_t reach;       /* of its library, and of all that this is linked to */
    int32_t size;        /* from the frame's sp, or its frame pointer, to the caller's sp */
    int32_t return_at;   /* from the caller's sp to the next return address; 0 ends the walk */
    int32_t fp_at;       /* the same to the caller's frame pointer, or 0 if that is unchanged */
    uint16_t activation; /* from its sp to the mark of the interpreter's activation in it, or 0 */
    bool from_fp;
} site_t;

/* One OS thread's list of the libraries. */
typedef struct libraries libraries_t;

/* Replaces the list, which may be null, and returns true, unless nothing has been loaded or
 * unloaded since it was made. With no memory the new one is null. It is freed by free(). */
bool elf_refresh(libraries_t **list);

/* Fills in a site from its address, but for `activation`. A frame that cannot be stepped over ends
 * the walk, and reaches everything. Returns whether the address is in a library. */
bool elf_describe(libraries_t *list, site_t *site);

typedef struct {
    void (*visit)(uintptr_t *word, uintptr_t *end, void *arg);
    void *arg;
} block_visitor_t;

/* Visits each of the calling thread's blocks that is in `reach`. This and the next are only slower
 * with a null list. */
void elf_each_block(libraries_t *list, reach_t reach, block_visitor_t visitor);

/* The first key, from `key` on, that may have a value on this thread, or else PTHREAD_KEYS_MAX. */
unsigned elf_next_key(const libraries_t *list, unsigned key);

#endif
