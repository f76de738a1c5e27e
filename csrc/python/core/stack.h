/* The memory that fibers and QT_* threads run on. */
#ifndef QT_PYTHON_STACK_H
#define QT_PYTHON_STACK_H

#include "python/core/fiber.h"

#ifndef QT_GROW_DOWN
#error "the CPython binding needs a stack that grows down"
#endif

/* Python's frames grow up from just below the top of a stack and on into its annex, and the C stack
 * grows down from the same place. A shallow fiber so touches one page. */
#define STACK_ANNEX ((size_t)64 << 10)
#define STACK_SHARED ((size_t)1536)

/* A thread on a stack that is no fiber. A layer makes it, as the start of its own record. */
typedef enum { EVICT_IF_ENDED, EVICT_IF_NEW, EVICT_UNLESS_RUNNING } eviction_t;

typedef struct {
    /* Each eviction includes those before it. Returns whether the lodger went. May run code. */
    bool (*evict)(Stack *stack, eviction_t how);
} stack_lodger_t;

/* A qt.Stack, or the same wrapped around the buffer given to QT_SP. */
struct Stack {
    PyObject_HEAD
    char *base; /* null once closed */
    size_t size;
    qt_stack_t *memory; /* null for a buffer */
    Py_buffer view;     /* for a buffer */
    Fiber *tenant;      /* the fiber that lives here; not a reference */
    bool listed;        /* stack_at can find it */
    bool lost;          /* its tenant was, and has been freed; nothing may use the memory again */
    size_t exports;     /* views of the memory, which keep it open */
    size_t mark;        /* the high-water mark of what has had to be unmapped */
    PyObject *weakrefs;

    stack_lodger_t *lodger; /* in place of a tenant */
};

extern PyTypeObject Stack_Type;

/* Reads a stack size given by the user. None gives 0, which stands for the default. */
int stack_size_from(PyObject *object, size_t least, size_t *size);

/* Raises MemoryError on failure. The caller should call stack_warn once its state is consistent. */
qt_stack_t *stack_for_fiber(const Fiber *fiber);
int stack_warn(void);

/* For the running fiber. One whose stack has grown into the reserve (stack/growth.h) must make that
 * good before it parks, so that the next can reach its full depth too. Else it gets MemoryError. */
int stack_repay(Fiber *fiber);

static inline int stack_may_park(Fiber *fiber)
{
    return unlikely(fiber->care & CARE_CANARY) ? stack_repay(fiber) : 0;
}

/* The deepest use of a fiber's memory, which it must have. */
size_t stack_high_water_of(const Fiber *fiber);

/* The qt.Stack of a fiber that has memory, which it takes over. Borrowed. */
Stack *stack_of_fiber(Fiber *fiber);

/* The storage for QT_SP's arguments. `size` may be null. */
Stack *stack_for_thread(PyObject *storage, PyObject *size);

/* These three need the shared section. The first raises unless a new thread may be put on
 * `stack`. Then stack_claim lets stack_at find it, and
 * stack_vacate undoes that. */
int stack_check_free(Stack *stack);
int stack_claim(Stack *stack);
void stack_vacate(Stack *stack);

/* A hold on its tenant, or null. This and the next need the shared section too. */
Fiber *stack_take_tenant(Stack *stack);

/* The claimed stack that overlaps a range, or null. Borrowed. */
Stack *stack_at(const void *start, size_t size);

/* Prefetching. In a crowd, a visit to a stack misses the TLB, and then the cache at every line. No
 * address here need be mapped. GCC drops a call that only prefetches, unless it has inlined it. */
#define PREFETCHER static inline __attribute__((always_inline)) void

/* Asks for all the lines of a stack, where one or two would gain nothing. `top` is where the C
 * stack starts, and `sp` where it has got to. */
PREFETCHER stack_prefetch(uintptr_t sp, uintptr_t top)
{
    enum { LINE = 64, FRAMES = 4 * LINE, MOST = 32 * LINE };
    for (uintptr_t line = sp; line < Py_MIN(top + FRAMES, sp + MOST); line += LINE)
        __builtin_prefetch((const void *)line, 1);
}

/* Given the tops of this stack and the next, loads the TLB for those that follow at the same step.
 * A prefetch waits for its page walk, but walks that start together overlap. So only one call in
 * a group does anything, and does it for the whole group. */
PREFETCHER stack_prefetch_pages(uintptr_t top, uintptr_t next)
{
    enum { GROUP = 16, NEIGHBOURS = 16 << 20 };
    uintptr_t step = next - top, distance = Py_MIN(step, -step);
    if (distance - 1 < NEIGHBOURS && top / distance % GROUP == 0)
        for (uintptr_t ahead = 2; ahead < GROUP + 2; ahead++)
            __builtin_prefetch((const void *)(top + ahead * step), 1);
}

/* For a visit to `next`, which may be null, that is likely to follow this one to `fiber`. */
PREFETCHER stack_prefetch_next(const Fiber *fiber, const Fiber *next)
{
    if (next && fiber_is_parked(next)) {
        stack_prefetch_pages(fiber->top, next->top);
        stack_prefetch((uintptr_t)next->sp, next->top);
    }
}

/* The C stack of a fiber that has memory. */
typedef struct {
    char *base;
    char *top; /* where it starts */
} stack_span_t;

static inline stack_span_t stack_span(const Fiber *fiber)
{
    if (!fiber->stack)
        return (stack_span_t){fiber->storage->base, fiber->storage->base + fiber->storage->size};
    char *base = fiber->stack->base;
    return (stack_span_t){base, base + fiber->stack->size - STACK_SHARED};
}

#endif
