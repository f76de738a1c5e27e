/* Thread-local words that point into a fiber's stack.
 *
 * Some libraries keep a thread-local pointer to a record on the C stack while they call back:
 * SciPy's solvers and pybind11 do. Such a word is the state of the fiber whose stack it points
 * into. It is cleared when that fiber parks, and put back when it is resumed. Any other word is the
 * OS thread's.
 *
 * Each word of a small block of thread-local storage is looked at in every switch, and so are the
 * first pthread keys. Large blocks and the other keys would cost too much. They are searched the
 * first time that a fiber parks at each depth of C stack, and a word that is found there is looked
 * at from then on. */
#ifndef QT_PYTHON_LOCALS_H
#define QT_PYTHON_LOCALS_H

#include "python/core/fiber.h"

#include <pthread.h>

/* Changes when the calling thread first uses the thread-local storage of a library, after any has
 * been loaded or unloaded. It is the head of the "dynamic thread vector" of the ELF TLS ABI. */
static inline uintptr_t locals_generation(void)
{
    const uintptr_t *vector;
#if defined(__x86_64__)
    __asm__ __volatile__("mov %%fs:8, %0" : "=r"(vector));
#elif defined(__GLIBC__)
    vector = *(const uintptr_t **)__builtin_thread_pointer();
#else
    vector = ((const uintptr_t **)__builtin_thread_pointer())[-1];
#endif
    return *vector;
}

enum { LOCALS_DEPTHS = 8192 };

/* An entry of home->words is the address of a word, or 1 more for a run that starts there. */
enum { LOCALS_RUN = 8 };

/* For a fiber that is about to park: whether it may own a word. A new depth makes a search due. */
static inline bool locals_may_be_owned(Home *home)
{
    if (unlikely(locals_generation() != home->generation))
        return true;
    if (likely(!*home->words))
        return false;
    char here;
    uintptr_t low = (uintptr_t)&here, size = home->current->top - low;
    /* The main fiber's depths start elsewhere, and say nothing of the others'. */
    size_t depth = (size / QT_STKALIGN * 2 + (home->current == home->main)) % LOCALS_DEPTHS;
    if (home->searched && unlikely(!home->searched[depth])) {
        home->care |= CARE_LOCALS;
        return home->searched[depth] = true;
    }
    typedef uintptr_t pair_t __attribute__((vector_size(2 * sizeof low), aligned(1), may_alias));
    pair_t signs = {0};
    for (const uintptr_t *entry = home->words; *entry; entry++) {
        if (*entry & 1) {
#pragma GCC unroll 4
            for (int i = 0; i < LOCALS_RUN / 2; i++) {
                pair_t offsets = ((const pair_t *)(*entry - 1))[i] - low;
                signs |= (offsets - size) & ~offsets;
            }
        } else if (unlikely(*(const uintptr_t *)*entry - low < size)) {
            return true;
        }
    }
    return (intptr_t)(signs[0] | signs[1]) < 0;
}

typedef struct {
    uintptr_t *word; /* null for a key */
    pthread_key_t key;
    uintptr_t value;
} local_t;

typedef struct parked_locals {
    local_t *taken;
    size_t count;
    uintptr_t generation; /* as it was when they were taken */
} parked_locals_t;

/* Looks for libraries that have been loaded since the last time. locals_take does so too, but only
 * if the generation says so. */
void locals_refresh(Home *home);

/* At least the number of words that point into the running fiber's stack, from `low` up. Unless
 * `taken` is null, they are moved there. */
size_t locals_take(Home *home, uintptr_t low, local_t *taken);

typedef enum {
    LOCALS_RESUME,
    LOCALS_LEND,   /* only the words that are null */
    LOCALS_RECALL, /* clears those again */
} locals_move_t;

void locals_put_back(const parked_locals_t *parked, locals_move_t move);

/* For a home that opens or closes. */
void locals_reset(Home *home);

#endif
