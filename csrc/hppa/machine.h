/* A PA-RISC 1.1 processor in user mode, with its memory and a checker of the calling convention.
 *
 * Nothing here calls back. qt_hppa_run_ stops where the host has something to do, and qt/hppa
 * takes over. All spaces are one flat, big-endian address space. */
#ifndef QT_HPPA_MACHINE_H
#define QT_HPPA_MACHINE_H

#include "hppa/forms.h"

#include <stdbool.h>
#include <stddef.h>

/* A region starts at a multiple of this, which no displacement can span. */
#define QT_HPPA_GRANULE_ 65536

enum { HPPA_RP = 2, HPPA_ARG0 = 26, HPPA_SP = 30, HPPA_MRP = 31 };
enum { HPPA_FRAME_ALIGNMENT = 64, HPPA_WORD_0 = -36, HPPA_SAVED_RP = -20 };
enum { HPPA_FIRST_GR = 3, HPPA_KEPT_GRS = 16, HPPA_FIRST_FR = 12, HPPA_KEPT_FRS = 10 };

typedef enum {
    QT_HPPA_TEXT_,   /* read and executed */
    QT_HPPA_LABELS_, /* read: the entries that procedure labels point to */
    QT_HPPA_HOST_,   /* a jump here stops the machine */
    QT_HPPA_DATA_,   /* read and written */
    QT_HPPA_STACK_   /* likewise, by the thread that runs on it */
} qt_hppa_kind_t;

typedef enum {
    QT_HPPA_RUNNING_, /* out of steps, or at the return that `watched_depth` asks for */
    QT_HPPA_AT_HOST_, /* pc is in a host region */
    QT_HPPA_ILLEGAL_, /* this and the rest are faults, which `message` and `fault_pc` describe */
    QT_HPPA_ADDRESS_,
    QT_HPPA_CONVENTION_,
    QT_HPPA_TRAP_,
    QT_HPPA_OFF_END_, /* fault_pc is the last instruction of a procedure, and no branch left it */
    QT_HPPA_NO_MEMORY_
} qt_hppa_status_t;

/* How the checker treats a procedure. */
enum {
    QT_HPPA_SAVES_FP_ = 1, /* it declares ENTRY_FR, so it answers for fr12 to fr21 in any case */
    QT_HPPA_LOSES_FP_ = 2, /* qt_blocki: other threads may change fr12 to fr21 meanwhile */
    QT_HPPA_PREPARES_ = 4, /* qt_args and the like: it writes to a stack whose thread is over */
    QT_HPPA_ABORTS_ = 8,   /* qt_abort: the thread that it leaves is over */
    QT_HPPA_GROWS_ = 16    /* it declares SAVE_SP, so alloca may add to its frame */
};

/* An entry of the unwind table. */
typedef struct {
    uint32_t start, end;
    uint32_t frame; /* in bytes */
    unsigned flags;
} qt_hppa_procedure_t;

/* A call in progress, as the checker saw it begin. Guest code cannot reach this record. */
typedef struct {
    uint32_t back;              /* where it must return to */
    uint32_t sp;                /* at entry */
    uint32_t top;               /* the highest sp since, outside its own calls */
    uint32_t gr[HPPA_KEPT_GRS]; /* at entry */
    uint64_t fr[HPPA_KEPT_FRS]; /* at entry */
    uint32_t sr3;               /* at entry */
    uint32_t lost_fp;           /* a mask of the FP registers that qt_blocki lost during the call */
    uint32_t spoilt[4];         /* for each of its argument words: the callee's store there, or 0 */
    uint32_t words;             /* its sp when those stores were made */
    bool millicode;             /* it returns through r31 alone, and may use its caller's frame */
} qt_hppa_call_t;

typedef struct {
    uint32_t base, size;
    qt_hppa_kind_t kind;
    uint8_t *bytes;         /* null in a host region */
    bool has_code;          /* `fic` has announced instructions here, such as a trampoline */
    uint32_t sp, pc;        /* stacks: where the thread last left off, or 0 once it is over */
    qt_hppa_call_t *calls;  /* stacks: calls[0] stands for the start routine, which nobody called */
    size_t depth, capacity; /* calls[depth] is the innermost */
} qt_hppa_region_t;

typedef struct {
    uint64_t instructions, nullified, loads, stores;
} qt_hppa_counts_t;

/* A taken branch, on its way through the delay slot. */
typedef struct {
    uint32_t from; /* its address, or 0 for none */
    uint32_t back; /* the address that it linked */
    int link;      /* the register that it linked in */
    bool indirect; /* it took its target from a register */
    int base;      /* which one */
    bool linked;   /* the target had the privilege bits that a call leaves in a return address */
} qt_hppa_branch_t;

typedef struct {
    uint32_t gr[32];
    uint64_t fr[32]; /* the left half of fr[0] is the status */
    uint32_t sr[8];
    uint32_t sar;
    uint32_t pc, next_pc;
    bool carry;
    bool subtract; /* the V bit: the next divide step subtracts */
    bool nullify;  /* skip the instruction at pc */

    bool check;         /* whether the calling convention is checked */
    bool hpux;          /* sr3 is saved by callees, rather than being the kernel's */
    bool shared_stacks; /* a thread may store to another's stack, unless by way of sp */

    /* Unless 0: a run stops at the branch that returns from a call at least this deep. */
    size_t watched_depth;
    bool at_watched_return;

    qt_hppa_counts_t counts;
    uint32_t stored_at, stored_size; /* of the latest store */
    qt_hppa_region_t *stack;         /* the one that sp is in */
    qt_hppa_status_t status;
    uint32_t fault_pc; /* the instruction being executed, or to blame */
    char message[160];

    qt_hppa_branch_t issued;         /* by the previous instruction */
    qt_hppa_branch_t landing;        /* by the one before, so that pc is its target */
    qt_hppa_procedure_t *procedures; /* in address order */
    size_t procedure_count;
    qt_hppa_procedure_t within; /* the one that only a branch may leave, or zeros */
    struct {
        uint32_t word;
        qt_hppa_insn_t insn;
    } decoded[1024]; /* a cache, by address */
    qt_hppa_region_t
        *granules[UINT32_MAX / QT_HPPA_GRANULE_ + 1]; /* which region each is part of */
} qt_hppa_t;

/* memory.c */

qt_hppa_t *qt_hppa_new_(void);
void qt_hppa_free_(qt_hppa_t *m);

/* Places the caller's `bytes` at `base`. Null without memory, or if the addresses will not do. */
qt_hppa_region_t *qt_hppa_map_(qt_hppa_t *m, uint32_t base, uint32_t size, qt_hppa_kind_t kind,
                               uint8_t *bytes);
void qt_hppa_unmap_(qt_hppa_t *m, qt_hppa_region_t *region);

/* The region that has all of the `size` bytes at `address`, or null. */
qt_hppa_region_t *qt_hppa_region_(const qt_hppa_t *m, uint32_t address, uint32_t size);

/* Records the first fault of an instruction. */
__attribute__((format(printf, 3, 4))) void qt_hppa_fault_(qt_hppa_t *m, qt_hppa_status_t status,
                                                          const char *format, ...);

/* The guest's accesses, which fault if they must. `base` is the register that gave the address. */
uint32_t qt_hppa_fetch_(qt_hppa_t *m);
uint64_t qt_hppa_load_(qt_hppa_t *m, uint32_t address, unsigned size);
void qt_hppa_store_(qt_hppa_t *m, uint32_t address, unsigned size, uint64_t value, int base);
void qt_hppa_store_unaligned_(qt_hppa_t *m, uint32_t address, unsigned size, uint64_t value,
                              int base);

/* execute.c */

/* Takes up to `steps` steps. A step executes or nullifies one instruction. */
qt_hppa_status_t qt_hppa_run_(qt_hppa_t *m, uint64_t steps);

/* The host's own branch from `from` to `target`: a call if `link` is set, else a return. */
void qt_hppa_jump_(qt_hppa_t *m, uint32_t from, uint32_t target, bool link);

/* A host function's prologue. Like a compiled function that can be debugged, it saves rp and its
 * first `count` argument registers in its caller's frame, and opens a frame. None of it counts. */
qt_hppa_status_t qt_hppa_enter_(qt_hppa_t *m, unsigned count);

/* floats.c */

void qt_hppa_float_(qt_hppa_t *m, const qt_hppa_insn_t *insn);

static inline uint32_t qt_hppa_half_(const qt_hppa_t *m, int number, int right)
{
    return (uint32_t)(m->fr[number] >> (right ? 0 : 32));
}

static inline void qt_hppa_set_half_(qt_hppa_t *m, int number, int right, uint32_t value)
{
    m->fr[number] = right ? (uint64_t)qt_hppa_half_(m, number, 0) << 32 | value
                          : (uint64_t)value << 32 | qt_hppa_half_(m, number, 1);
}

/* convention.c. Calls are followed whether or not m->check is set, for the sake of backtraces. */

/* Adds to the unwind table, in address order. False if there is no memory. */
bool qt_hppa_describe_(qt_hppa_t *m, qt_hppa_procedure_t procedure);

/* Forgets the thread on a stack. */
void qt_hppa_end_thread_(qt_hppa_region_t *stack);

/* Whether a branch to `target` is the return from the innermost call, be it a faulty one. */
bool qt_hppa_returns_(const qt_hppa_t *m, qt_hppa_branch_t branch, uint32_t target);

/* For when pc is outside `within`. */
void qt_hppa_left_procedure_(qt_hppa_t *m);

void qt_hppa_landed_(qt_hppa_t *m, qt_hppa_branch_t branch);
void qt_hppa_sp_moved_(qt_hppa_t *m, uint32_t old);
void qt_hppa_check_load_(qt_hppa_t *m, uint32_t address, unsigned size);
void qt_hppa_check_store_(qt_hppa_t *m, qt_hppa_region_t *region, uint32_t address, unsigned size,
                          int base);

/* Of the instruction `insn`. */
#define FIELD(letter) HPPA_FIELD(insn, letter)
#define IS(flag) (insn->form->variant & (flag))

#endif
