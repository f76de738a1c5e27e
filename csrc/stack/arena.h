/* Arenas: large mappings cut into equal slots, one for each stack. Callers hold the pool's lock.
 *
 *   stacks grow down:  | guard | stack <- | -> annex | guard | stack <- | -> annex | ...
 *   stacks grow up:    | annex <- | -> stack | guard | annex <- | -> stack | guard | ...
 *
 * Either way a stack's first page lies close to its neighbour's guard, so the two nearly always
 * share a page table. The descriptors are on the heap, out of reach of an overflow.
 *
 * A growing stack (growth.h) is an arena of one slot. */
#ifndef QT_STACK_ARENA_H
#define QT_STACK_ARENA_H

#include "internal/list.h"
#include "qt_stack.h"

#include <stdatomic.h>

/* The shape of a slot, and the free slots of that shape. All sizes are whole pages. */
typedef struct qt_shape {
    size_t size;
    size_t annex;
    size_t guard;
    size_t slots;   /* in all of the shape's arenas */
    qt_link_t warm; /* free slots that kept their first pages, the latest first */
    qt_link_t cold; /* free slots that have no pages */
    qt_link_t link; /* among all shapes */
} qt_shape_t;

typedef enum {
    QT_SLOT_COLD, /* it has no pages or page tables, unless it is `guarded` */
    QT_SLOT_IN_USE,
    QT_SLOT_WARM,    /* it is free, and has kept them */
    QT_SLOT_LENT,    /* the same, but the kernel may take the pages */
    QT_SLOT_LEAVING, /* it is to be made cold along with its neighbours */
} qt_slot_state_t;

/* More stacks than this outgrow a core's cache and TLB. */
enum { QT_CROWD = 128 };

typedef struct qt_slot {
    qt_stack_t stack; /* first, so that the public pointer converts */
    struct qt_arena *arena;
    qt_link_t link; /* while free: in the shape's warm or cold list, or among those leaving */
    qt_link_t age;  /* while warm or lent: among all such slots, the latest first */
    qt_slot_state_t state;
    bool shallow;                       /* its last user was seen to stay in the first 4 KiB */
    bool spread;                        /* it may have pages beyond those, from any user */
    bool reserved;                      /* it is cold, and not yet writable */
    bool guarded;                       /* it has its guard; a cold one was prepared ahead */
    bool reused;                        /* it has the pages of an earlier user */
    bool grows;                         /* as its arena */
    bool viewed;                        /* it grows, but its user needs all of it to stay mapped */
    uint8_t stagger;                    /* cache lines that qt_stack_sp skips */
    const struct qt_reporter *reporter; /* see overflow.h; null for a C thread */
    const char *next_base; /* in use in a crowd: that of the stack to be taken next; only a hint */
} qt_slot_t;

typedef struct qt_arena {
    qt_shape_t *shape;
    char *start;
    size_t length;
    bool grows;
    int flags;                      /* that it was mapped with */
    size_t slot_bytes;              /* the address space that a free slot takes */
    size_t count;                   /* of slots */
    size_t kept;                    /* of those: how many are in use, warm or lent */
    struct qt_arena *_Atomic next;  /* among all arenas, for signal handlers and debuggers */
    struct qt_arena *_Atomic *back; /* what points here */
    qt_slot_t slots[];
} qt_arena_t;

/* Maps an arena and adds its slots to the shape's cold list. Null if not even one slot fits.
 * `growing` asks for a growing stack, if one can be had. */
qt_arena_t *qt_arena_map_(qt_shape_t *shape, bool growing);

/* The slot in use that holds `address`, or null; and whether that is in its guard. These need no
 * lock, and are async-signal-safe. */
qt_slot_t *qt_slot_at_(const void *address);
bool qt_slot_guards_(const qt_slot_t *slot, const void *address);

/* For the child of a fork, where no other thread is in qt_slot_at_ any more. */
void qt_arena_forked_(void);

/* Gives a cold slot its guard, and may prepare up to `ahead` of those after it. False if the
 * kernel is out of memory. */
bool qt_slot_guard_(qt_slot_t *slot, size_t ahead);

/* Makes a leaving slot cold, with the leaving ones next to it. */
void qt_slot_release_(qt_slot_t *slot);

/* For an arena that keeps no slot. */
void qt_arena_unmap_(qt_arena_t *arena);

/* Lets the kernel take the pages of up to QT_BATCH free slots when it wants to. */
enum { QT_BATCH = 128 };
void qt_slots_lend_(qt_slot_t *const *slots, size_t count);

/* Returns all of a slot's pages to the system. Needs no lock. */
void qt_slot_drop_pages_(qt_slot_t *slot);

#endif
