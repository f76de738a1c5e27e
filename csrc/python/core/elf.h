/* What we know of ELF and of the C library: which thread-local storage each loaded library can
 * reach, and how to step from one of its frames to the caller's. */
#ifndef QT_PYTHON_ELF_H
#define QT_PYTHON_ELF_H

#include "python/core/interp.h"

/* A set of places in thread-local storage. Each large block has one of the other bits. */
typedef uint64_t reach_t;

#define REACH_SMALL ((reach_t)1) /* every small block, and every pthread key */
#define REACH_ALL UINT64_MAX

/* A return address, and the frame that it returns into. */
typedef struct {
    uintptr_t address;
    reach_t reach;       /* 0 for the code of CPython, of the C library and our own */
    int32_t size;        /* from the frame's sp, or its frame pointer, to the caller's sp */
    int32_t return_at;   /* from the caller's sp to the next return address; 0 ends the walk */
    int32_t fp_at;       /* the same to the caller's frame pointer, or 0 if that is unchanged */
    uint16_t activation; /* from its sp to the mark of the interpreter's activation in it, or 0 */
    bool from_fp;
} site_t;

/* One OS thread's list of the libraries. */
typedef struct libraries libraries_t;

/* Replaces the list, which may be null, and returns true, unless nothing has been loaded or
 * unloaded since it was made. With no memory the new one is null. It is freed by free().
 *
 * This takes the loader's lock, which another thread may hold while it waits for the GIL. So it is
 * only for code that has not been met before, and for a list that is stale. */
bool elf_refresh(libraries_t **list);

/* Whether the calling thread has gained or lost storage that the list does not know of. */
bool elf_is_stale(const libraries_t *list);

/* Whether the address is in a library that is never unloaded, so that any list will do for it. */
bool elf_is_trusted(libraries_t *list, uintptr_t address);

/* Whether some block within `reach` has not been found yet. If so elf_find_blocks is due before a
 * search, and needs a list that has just been refreshed. */
bool elf_lacks_blocks(const libraries_t *list, reach_t reach);
void elf_find_blocks(libraries_t *list, reach_t reach);

/* Fills in a site from its address, but for `activation`. A frame that cannot be stepped over ends
 * the walk, and reaches everything. */
void elf_describe(libraries_t *list, site_t *site);

typedef struct {
    uintptr_t *word; /* null for a key that can only be had through the C library */
    unsigned key;
    uintptr_t value;
} local_t;

/* A search of the calling thread's storage for values from `low` to `low + size`. */
typedef struct {
    uintptr_t low, size;
    local_t *found;
    size_t capacity, count; /* all are counted, whether or not there is room */
} search_t;

/* These three are only slower with a null list. */
void elf_search(libraries_t *list, reach_t reach, search_t *search);

/* Whether a word that was found with an earlier list is still there. */
bool elf_has_word(libraries_t *list, const uintptr_t *word);

/* The end of the calling thread's stack, short of any storage that is kept in the same memory. */
uintptr_t elf_stack_top(libraries_t *list, uintptr_t low, uintptr_t high);

#endif
