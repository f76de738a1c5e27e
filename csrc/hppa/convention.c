/* Checks the PA-RISC calling convention as the machine runs.
 *
 * Each stack has a shadow: the list of calls in progress on it. A switch of stacks switches
 * shadows, so qt_blocki needs no exemption: its return is held against the call that the resumed
 * thread once made. A call or return is judged where it lands, since the delay slot is part of it.
 */
#include "hppa/machine.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { MILLICODE_DEPTH = 64 };
enum { CALL_SIZE = 8 }; /* a branch and its delay slot */

#define VIOLATION(m, ...) \
    ((m)->check ? qt_hppa_fault_(m, QT_HPPA_CONVENTION_, __VA_ARGS__) : (void)0)

bool qt_hppa_describe_(qt_hppa_t *m, qt_hppa_procedure_t procedure)
{
    qt_hppa_procedure_t *table = realloc(m->procedures, (m->procedure_count + 1) * sizeof *table);
    if (!table)
        return false;
    m->procedures = table;
    table[m->procedure_count++] = procedure;
    return true;
}

static int compare_to_range(const void *key, const void *entry)
{
    uint32_t address = *(const uint32_t *)key;
    const qt_hppa_procedure_t *procedure = entry;
    return address < procedure->start ? -1 : address >= procedure->end;
}

static const qt_hppa_procedure_t *procedure_at(const qt_hppa_t *m, uint32_t address)
{
    if (!m->procedures)
        return NULL;
    return bsearch(&address, m->procedures, m->procedure_count, sizeof *m->procedures,
                   compare_to_range);
}

static unsigned flags_at(const qt_hppa_t *m, uint32_t address)
{
    const qt_hppa_procedure_t *procedure = procedure_at(m, address);
    return procedure ? procedure->flags : 0;
}

void qt_hppa_end_thread_(qt_hppa_region_t *stack)
{
    stack->depth = stack->sp = stack->pc = 0;
    stack->has_code = false;
    memset(stack->calls, 0, sizeof *stack->calls);
}

static void check_alignment(qt_hppa_t *m, const char *event)
{
    if (m->gr[HPPA_SP] % HPPA_FRAME_ALIGNMENT)
        VIOLATION(m, "misaligned frame: sp is 0x%08x at a %s, not a multiple of 64", m->gr[HPPA_SP],
                  event);
}

/* The start routine's frame was made for it, so there is no size to hold it to. */
static void check_frame_of_caller(qt_hppa_t *m, uint32_t from)
{
    const qt_hppa_procedure_t *caller = procedure_at(m, from);
    int32_t frame = (int32_t)(m->gr[HPPA_SP] - m->stack->calls[m->stack->depth].sp);
    check_alignment(m, "call");
    if (m->stack->depth == 0)
        return;
    if (caller && (caller->flags & QT_HPPA_GROWS_ ? (uint32_t)frame < caller->frame
                                                  : (uint32_t)frame != caller->frame))
        VIOLATION(m, "unbalanced frame: it has %d bytes at this call, but .callinfo says %u", frame,
                  caller->frame);
    if (frame <= 0)
        VIOLATION(m, "unbalanced frame: a procedure that calls another needs a frame of its own");
}

static bool make_room(qt_hppa_t *m, qt_hppa_region_t *stack)
{
    if (stack->depth > stack->size / HPPA_FRAME_ALIGNMENT + MILLICODE_DEPTH) {
        VIOLATION(m, "more calls are in progress than the stack has room for frames");
        return false;
    }
    if (stack->depth + 1 < stack->capacity)
        return true;
    qt_hppa_call_t *calls = realloc(stack->calls, 2 * stack->capacity * sizeof *calls);
    if (!calls) {
        qt_hppa_fault_(m, QT_HPPA_NO_MEMORY_, "no memory to follow another call");
        return false;
    }
    stack->calls = calls;
    stack->capacity *= 2;
    return true;
}

static void called(qt_hppa_t *m, qt_hppa_branch_t branch)
{
    qt_hppa_region_t *stack = m->stack;
    bool millicode = (m->gr[HPPA_RP] & ~3u) != branch.back;
    if (!millicode)
        check_frame_of_caller(m, branch.from);
    if (m->status != QT_HPPA_RUNNING_ || !make_room(m, stack))
        return;
    qt_hppa_call_t *call = &stack->calls[++stack->depth];
    *call = (qt_hppa_call_t){.back = branch.back,
                             .sp = m->gr[HPPA_SP],
                             .top = m->gr[HPPA_SP],
                             .sr3 = m->sr[3],
                             .millicode = millicode};
    memcpy(call->gr, m->gr + HPPA_FIRST_GR, sizeof call->gr);
    memcpy(call->fr, m->fr + HPPA_FIRST_FR, sizeof call->fr);
}

#define CLOBBERED "callee-saves register %s%d was clobbered: 0x%" PRIx64 " became 0x%" PRIx64

static void check_kept(qt_hppa_t *m, const char *bank, int number, uint64_t then, uint64_t now)
{
    if (then != now)
        VIOLATION(m, CLOBBERED, bank, number, then, now);
}

/* FP registers that qt_blocki loses are nobody's fault, up to a caller that claims to save them. */
static void returned(qt_hppa_t *m, qt_hppa_branch_t branch)
{
    qt_hppa_call_t *call = &m->stack->calls[m->stack->depth];
    unsigned flags = flags_at(m, branch.from);
    uint32_t excused = flags & QT_HPPA_LOSES_FP_   ? ~0u
                       : flags & QT_HPPA_SAVES_FP_ ? 0
                                                   : call->lost_fp;

    if (m->gr[HPPA_SP] != call->sp)
        VIOLATION(m, "unbalanced frame: sp was 0x%08x at the call and is 0x%08x at the return",
                  call->sp, m->gr[HPPA_SP]);
    if (m->pc != call->back)
        VIOLATION(m, "return to 0x%08x, but the call was to return to 0x%08x", m->pc, call->back);
    for (int i = 0; i < HPPA_KEPT_GRS; i++)
        check_kept(m, "r", HPPA_FIRST_GR + i, call->gr[i], m->gr[HPPA_FIRST_GR + i]);
    for (int i = 0; i < HPPA_KEPT_FRS; i++) {
        if (!(excused >> i & 1))
            check_kept(m, "fr", HPPA_FIRST_FR + i, call->fr[i], m->fr[HPPA_FIRST_FR + i]);
        else if (call->fr[i] != m->fr[HPPA_FIRST_FR + i])
            call[-1].lost_fp |= 1u << i;
    }
    if (m->hpux)
        check_kept(m, "sr", 3, call->sr3, m->sr[3]);
    if (m->status == QT_HPPA_RUNNING_)
        m->stack->depth--;
}

/* A jump table's entry may be just where a recursive call returns to, and a compiler may hold it in
 * rp or r31. So neither the target nor the register alone makes a jump a return. */
bool qt_hppa_returns_(const qt_hppa_t *m, qt_hppa_branch_t branch, uint32_t target)
{
    const qt_hppa_call_t *call = &m->stack->calls[m->stack->depth];
    if (!branch.indirect || branch.link == HPPA_RP || branch.link == HPPA_MRP)
        return false;
    if (target == call->back && branch.linked)
        return true;
    const qt_hppa_procedure_t *procedure = procedure_at(m, branch.from);
    if (procedure && procedure == procedure_at(m, target))
        return target == call->back && m->gr[HPPA_SP] == call->sp;
    return target == call->back || branch.base == HPPA_RP ||
           (branch.base == HPPA_MRP && (call->millicode || branch.linked));
}

/* A goto out of a nested function, and __builtin_longjmp, give sp back to a procedure that is in
 * progress, and jump to a label inside it. That procedure expects no register to be kept. GCC gives
 * the one that jumps a frame pointer, which tells this from most faulty returns. */
static bool goes_to_outer_frame(qt_hppa_t *m, qt_hppa_branch_t branch)
{
    const qt_hppa_call_t *calls = m->stack->calls;
    size_t depth = m->stack->depth;
    if (!branch.indirect || branch.linked || m->gr[HPPA_SP] > calls[depth].sp)
        return false;
    if (!(flags_at(m, branch.from) & QT_HPPA_GROWS_) ||
        (branch.base == HPPA_RP && m->pc == calls[depth].back))
        return false;
    while (depth > 1 && m->gr[HPPA_SP] <= calls[depth - 1].sp)
        depth--;
    const qt_hppa_procedure_t *target = procedure_at(m, calls[depth].back - CALL_SIZE);
    if (!target || m->pc <= target->start || m->pc >= target->end)
        return false;
    m->stack->depth = depth - 1;
    return true;
}

static void enter(qt_hppa_t *m, uint32_t address)
{
    const qt_hppa_procedure_t *procedure = procedure_at(m, address);
    m->within = procedure ? *procedure : (qt_hppa_procedure_t){0};
}

void qt_hppa_left_procedure_(qt_hppa_t *m)
{
    if (m->check && m->within.end && m->pc >= m->within.end) {
        m->fault_pc = m->within.end - 4;
        qt_hppa_fault_(m, QT_HPPA_OFF_END_, "ran off the end of a procedure");
    }
    enter(m, m->pc);
}

void qt_hppa_landed_(qt_hppa_t *m, qt_hppa_branch_t branch)
{
    const qt_hppa_region_t *target = qt_hppa_region_(m, m->pc, 4);
    if (target && target->kind == QT_HPPA_LABELS_)
        VIOLATION(m, "jump to an undecoded procedure label, 0x%08x: call it through $$dyncall",
                  m->pc | 2);
    if (m->pc < m->within.start || m->pc >= m->within.end)
        enter(m, m->pc);
    if (!m->stack)
        return;
    size_t depth = m->stack->depth;
    if (branch.link == HPPA_RP || branch.link == HPPA_MRP) {
        if (m->pc != branch.back) /* else it only reads the program counter */
            called(m, branch);
    } else if (depth == 0) {
        if (qt_hppa_returns_(m, branch, m->pc))
            check_alignment(m, "return");
    } else if (!goes_to_outer_frame(m, branch)) {
        bool back = m->pc == m->stack->calls[depth].back;
        if (!qt_hppa_returns_(m, branch, m->pc))
            return;
        returned(m, branch);
        if (back) /* the call may have been its caller's last instruction */
            enter(m, m->pc - CALL_SIZE);
    }
}

void qt_hppa_sp_moved_(qt_hppa_t *m, uint32_t old)
{
    uint32_t sp = m->gr[HPPA_SP];
    qt_hppa_region_t *from = m->stack, *to = qt_hppa_region_(m, sp, 0);
    if (!to || to->kind != QT_HPPA_STACK_) {
        if (from && sp - from->base - from->size < QT_HPPA_GRANULE_)
            VIOLATION(m, "stack overflow: sp is 0x%08x, and the thread's %u bytes end at 0x%08x",
                      sp, from->size, from->base + from->size);
        else if (from && from->base - sp < QT_HPPA_GRANULE_)
            VIOLATION(m, "unbalanced frame: sp is 0x%08x, below the thread's stack at 0x%08x", sp,
                      from->base);
        else
            VIOLATION(m, "sp is 0x%08x, which is in no stack", sp);
        if (m->status != QT_HPPA_RUNNING_)
            m->gr[HPPA_SP] = old;
    } else if (to != from) {
        if (from && flags_at(m, m->fault_pc) & QT_HPPA_ABORTS_) {
            qt_hppa_end_thread_(from);
        } else if (from) {
            from->sp = old;
            from->pc = m->fault_pc;
        }
        m->stack = to;
    } else if (sp > to->calls[to->depth].top) {
        to->calls[to->depth].top = sp;
    }
}

/* Which of the four argument words below `sp` an access touches, as a mask. */
static unsigned argument_words(uint32_t sp, uint32_t address, unsigned size)
{
    unsigned mask = 0;
    for (unsigned i = 0; i < 4; i++) {
        uint32_t word = sp + HPPA_WORD_0 - 4 * i;
        mask |= (unsigned)(address < word + 4 && word < address + size) << i;
    }
    return mask;
}

void qt_hppa_check_load_(qt_hppa_t *m, uint32_t address, unsigned size)
{
    const qt_hppa_call_t *call = &m->stack->calls[m->stack->depth];
    if (m->gr[HPPA_SP] > call->words) /* alloca has moved the words, and given their place away */
        return;
    unsigned words = argument_words(call->words, address, size);
    for (int i = 0; i < 4; i++)
        if (words >> i & 1 && call->spoilt[i])
            VIOLATION(
                m, "argument word %d was overwritten by a callee, which is its right (at 0x%08x)",
                i, call->spoilt[i]);
}

static void follow_argument_words(qt_hppa_t *m, uint32_t address, unsigned size)
{
    qt_hppa_call_t *call = &m->stack->calls[m->stack->depth];
    unsigned own = argument_words(call->words, address, size);
    unsigned callers =
        m->stack->depth && !call->millicode ? argument_words(call->sp, address, size) : 0;
    if (callers && call[-1].words != call->sp) {
        call[-1].words = call->sp;
        memset(call[-1].spoilt, 0, sizeof call->spoilt);
    }
    for (int i = 0; i < 4; i++) {
        if (own >> i & 1)
            call->spoilt[i] = 0;
        if (callers >> i & 1)
            call[-1].spoilt[i] = m->fault_pc;
    }
}

static bool is_stack(const qt_hppa_t *m, uint32_t address)
{
    const qt_hppa_region_t *region = m->granules[address / QT_HPPA_GRANULE_];
    return region && region->kind == QT_HPPA_STACK_;
}

void qt_hppa_check_store_(qt_hppa_t *m, qt_hppa_region_t *region, uint32_t address, unsigned size,
                          int base)
{
    if (!m->stack)
        return;
    bool to_stack = region && region->kind == QT_HPPA_STACK_;
    bool near_stack = is_stack(m, address) || is_stack(m, address + QT_HPPA_GRANULE_) ||
                      is_stack(m, address - QT_HPPA_GRANULE_);
    bool overflows = address - m->stack->base - m->stack->size < QT_HPPA_GRANULE_;
    if (region == m->stack)
        follow_argument_words(m, address, size);
    else if (to_stack && flags_at(m, m->fault_pc) & QT_HPPA_PREPARES_)
        qt_hppa_end_thread_(region);
    else if (base == HPPA_SP || (to_stack ? !m->shared_stacks : !region && near_stack))
        VIOLATION(m, "store outside the thread's stack (0x%08x to 0x%08x): 0x%08x%s",
                  m->stack->base, m->stack->base + m->stack->size, address,
                  to_stack    ? " is in another stack"
                  : overflows ? " is past its end: stack overflow"
                              : "");
}
