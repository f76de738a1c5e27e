/* Thread-local words that point into a fiber's stack.
 *
 * Some libraries keep a thread-local pointer to a record on the C stack while they call back:
 * SciPy's solvers and pybind11 do. Such a word is the state of the fiber whose stack it points
 * into. It is cleared when that fiber parks, and put back when it is resumed. Any other word is the
 * OS thread's.
 *
 * A library has such a record only while one of its frames is on the stack. So a fiber that parks
 * walks its frames, and looks at the words that their libraries can reach. Usually it meets no
 * library. What lies under an activation of the interpreter's loop cannot change while that lasts,
 * so one with no library under it is marked, and later walks end there. */
#ifndef QT_PYTHON_LOCALS_H
#define QT_PYTHON_LOCALS_H

#include "python/core/fiber.h"

/* A frame of the running fiber. */
typedef struct {
    uintptr_t address; /* where it is to go on */
    char *sp, *fp;
} c_frame_t;

FAST_PATH char *frame_end(c_frame_t frame, const site_t *site)
{
    return (site->from_fp ? frame.fp : frame.sp) + site->size;
}

FAST_PATH c_frame_t frame_caller(c_frame_t frame, const site_t *site)
{
    char *sp = frame_end(frame, site);
    uintptr_t address = *(uintptr_t *)(void *)(sp + site->return_at);
#ifdef __aarch64__
    address &= ((uintptr_t)1 << 48) - 1; /* the rest may be a signature */
#endif
    return (c_frame_t){address, sp, site->fp_at ? *(char **)(void *)(sp + site->fp_at) : frame.fp};
}

/* The site of an address, or else the empty place for it. */
FAST_PATH site_t *locals_slot(const Home *home, uintptr_t address)
{
    size_t i = address & home->site_mask;
    while (unlikely(home->sites[i].address != address) && home->sites[i].address)
        i = (i + 1) & home->site_mask;
    return &home->sites[i];
}

/* The rest of locals_reach, from the first frame that needs more than a step. */
reach_t locals_walk(Home *home, uintptr_t address, char *sp, char *fp);

/* Where there may be words that point into the running fiber's stack. */
FAST_PATH reach_t locals_reach(Home *home)
{
#ifdef __x86_64__
    c_frame_t frame = {(uintptr_t)__builtin_return_address(0), __builtin_dwarf_cfa(),
                       *(char **)__builtin_frame_address(0)};
#else /* where clang's __builtin_dwarf_cfa is wrong */
    c_frame_t frame;
    __asm__ __volatile__("mov %1, sp\n\tmov %2, x29\n\tadr %0, . + 4"
                         : "=&r"(frame.address), "=&r"(frame.sp), "=&r"(frame.fp)
                         : "r"(__builtin_frame_address(0)));
#endif
    for (;;) {
        const site_t *site = locals_slot(home, frame.address);
        if (likely(site->activation) && likely(interp_is_marked(frame.sp + site->activation)))
            return 0;
        if (site->activation || site->reach || !site->return_at)
            break;
        frame = frame_caller(frame, site);
    }
    return locals_walk(home, frame.address, frame.sp, frame.fp);
}

/* Counts the words within `reach` that point into the running fiber's
 * stack. As many as there is room for are listed. */
size_t locals_search(Home *home, reach_t reach, local_t *found, size_t capacity);

/* A large block is left to the slow path, so that it is searched only once. */
FAST_PATH bool locals_may_be_owned(Home *home)
{
    reach_t reach = locals_reach(home);
    return unlikely(reach) && (reach != REACH_SMALL || locals_search(home, reach, NULL, 0));
}

typedef struct parked_locals {
    const local_t *taken;
    size_t count;
    uint64_t surveys; /* the home's, when they were found */
} parked_locals_t;

typedef enum {
    LOCALS_CLEAR,  /* only the words that still have their values */
    LOCALS_RESUME, /* puts them all back */
    LOCALS_LEND,   /* only the words that are null */
} locals_move_t;

void locals_move(Home *home, const parked_locals_t *parked, locals_move_t move);

/* For a home that opens or closes. */
void locals_reset(Home *home);

#endif
