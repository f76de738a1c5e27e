/* The processor: what each instruction does, delay slots and nullification. */
#include "hppa/machine.h"

/* A linked address carries the privilege level in its low bits, and user code has the lowest. */
enum { USER_PRIVILEGE = 3 };

static void set(qt_hppa_t *m, int number, uint32_t value)
{
    if (number && m->status == QT_HPPA_RUNNING_)
        m->gr[number] = value;
}

/* The result of an addition, and what conditions ask about it. */
typedef struct {
    uint32_t value;
    bool carry, overflow;
} sum_t;

static sum_t add(uint32_t a, uint32_t b, bool carry)
{
    uint64_t wide = (uint64_t)a + b + carry;
    uint32_t value = (uint32_t)wide;
    return (sum_t){value, wide >> 32, ((a ^ value) & (b ^ value)) >> 31};
}

static sum_t plain(uint32_t value)
{
    return (sum_t){.value = value};
}

/* The conditions of additions, comparisons and logical operations share their numbers. */
static bool sum_meets(const qt_hppa_insn_t *insn, sum_t sum)
{
    bool zero = sum.value == 0, less = sum.value >> 31 != sum.overflow;
    bool met[] = {
        0, zero, less, less || zero, !sum.carry, !sum.carry || zero, sum.overflow, sum.value & 1};
    return met[FIELD('c')] != FIELD('f');
}

static bool shift_meets(const qt_hppa_insn_t *insn, uint32_t value)
{
    bool met[] = {0, value == 0, value >> 31, value & 1};
    return met[FIELD('c')] != FIELD('f');
}

static void access_memory(qt_hppa_t *m, const qt_hppa_insn_t *insn)
{
    unsigned size = IS(HPPA_SIZE);
    int t = FIELD('t');
    uint32_t base = m->gr[FIELD('b')], offset = (uint32_t)FIELD('i');
    bool modify = FIELD('m') || IS(HPPA_MODIFY);
    bool after = IS(HPPA_MODIFY) ? FIELD('i') >= 0 : modify && (IS(HPPA_INDEXED) || !FIELD('u'));
    if (IS(HPPA_INDEXED))
        offset = m->gr[FIELD('a')] * (!FIELD('u') ? 1 : IS(HPPA_CLEAR) ? 8 : size);
    uint32_t address = after ? base : base + offset;
    uint64_t value = 0;

    if (insn->form->op == HPPA_STORE)
        qt_hppa_store_(m, address, size, m->gr[t], FIELD('b'));
    else if (insn->form->op == HPPA_FSTORE)
        qt_hppa_store_(m, address, size, size == 8 ? m->fr[t] : qt_hppa_half_(m, t, FIELD('z')),
                       FIELD('b'));
    else
        value = qt_hppa_load_(m, address, size);
    if (IS(HPPA_CLEAR))
        qt_hppa_store_(m, address, size, 0, FIELD('b'));
    if (m->status != QT_HPPA_RUNNING_)
        return;

    if (modify)
        set(m, FIELD('b'), base + offset);
    if (insn->form->op == HPPA_LOAD)
        set(m, t, (uint32_t)value);
    else if (insn->form->op == HPPA_FLOAD && size == 8)
        m->fr[t] = value;
    else if (insn->form->op == HPPA_FLOAD)
        qt_hppa_set_half_(m, t, FIELD('z'), (uint32_t)value);
}

/* Stores the bytes of a word from the address on, or with ",e" those before the address. */
static void store_bytes(qt_hppa_t *m, const qt_hppa_insn_t *insn)
{
    uint32_t base = m->gr[FIELD('b')], moved = base + (uint32_t)FIELD('i');
    uint32_t address = FIELD('m') ? base : moved, before = address % 4;
    uint32_t value = m->gr[FIELD('t')];
    if (!FIELD('u'))
        qt_hppa_store_unaligned_(m, address, 4 - before, value, FIELD('b'));
    else if (before)
        qt_hppa_store_unaligned_(m, address - before, before, value >> 8 * (4 - before),
                                 FIELD('b'));
    if (FIELD('m'))
        set(m, FIELD('b'), moved & ~3u);
}

/* There are no caches. But as on the hardware, code that a program writes runs once flushed. */
static void flush(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t index, uint32_t base)
{
    qt_hppa_region_t *region = qt_hppa_region_(m, FIELD('m') ? base : base + index, 1);
    if (insn->form->variant == 'i' && region &&
        (region->kind == QT_HPPA_DATA_ || region->kind == QT_HPPA_STACK_))
        region->has_code = true;
    if (FIELD('m'))
        set(m, FIELD('b'), base + index);
}

static void compute(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t a, uint32_t b)
{
    int variant = insn->form->variant;
    sum_t sum;
    if (insn->form->op == HPPA_LOGIC) {
        sum = plain(variant == '&'   ? a & b
                    : variant == '|' ? a | b
                    : variant == '^' ? a ^ b
                                     : a & ~b);
    } else {
        if (IS(HPPA_IMMEDIATE))
            a = (uint32_t)FIELD('i');
        if (insn->form->op == HPPA_ADD)
            sum = add(a << IS(HPPA_SIZE), b, IS(HPPA_CARRY_IN) && m->carry);
        else
            sum = add(a, ~b, !IS(HPPA_CARRY_IN) || m->carry);
        if (IS(HPPA_TRAP_ON_OVERFLOW) && sum.overflow)
            qt_hppa_fault_(m, QT_HPPA_TRAP_, "trap on integer overflow");
        else if (IS(HPPA_TRAP_ON_CONDITION) && sum_meets(insn, sum))
            qt_hppa_fault_(m, QT_HPPA_TRAP_, "trap on a condition");
        else if (IS(HPPA_CARRY_OUT))
            m->carry = sum.carry;
    }
    set(m, FIELD('t'), insn->form->op == HPPA_COMCLR ? 0 : sum.value);
    m->nullify = sum_meets(insn, sum);
}

/* One step of a division that does not restore: `a` is the remainder so far, and the carry brings
 * in the dividend's next bit and takes out the quotient's. */
static void divide_step(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t a, uint32_t b)
{
    sum_t sum = add(a << 1 | m->carry, m->subtract ? ~b : b, m->subtract);
    m->carry = sum.carry;
    m->subtract = sum.carry != b >> 31;
    set(m, FIELD('t'), sum.value);
    m->nullify = sum_meets(insn, sum);
}

/* The conditions ask whether some byte, or some halfword, is zero. */
static void unit_xor(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t value)
{
    bool some_byte = false, some_half = !(value >> 16) || !(value << 16);
    for (int bits = 0; bits < 32; bits += 8)
        some_byte |= !(value >> bits & 0xff);
    bool met[] = {0, 0, some_byte, some_half};
    set(m, FIELD('t'), value);
    m->nullify = met[FIELD('c')] != FIELD('f');
}

/* Bits are numbered from the most significant, and a field's position is that of its last bit. */
static void shift(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t a, uint32_t b)
{
    uint32_t mask = UINT32_MAX >> FIELD('l'), p = (uint32_t)FIELD('p'), value;
    if (insn->form->op == HPPA_SHD) {
        value = (uint32_t)(((uint64_t)a << 32 | b) >> (IS(HPPA_VARIABLE) ? m->sar : 31 - p));
    } else if (insn->form->op == HPPA_EXTRACT) {
        uint64_t extended = IS(HPPA_SIGNED) && a >> 31 ? a | (uint64_t)UINT32_MAX << 32 : a;
        value = (uint32_t)(extended >> (31 - (IS(HPPA_VARIABLE) ? m->sar : p))) & mask;
        if (IS(HPPA_SIGNED) && value > mask / 2)
            value |= ~mask;
    } else {
        uint32_t left = IS(HPPA_VARIABLE) ? 31 - m->sar : p;
        value = ((IS(HPPA_IMMEDIATE) ? (uint32_t)FIELD('i') : a) & mask) << left;
        if (!IS(HPPA_ZERO))
            value |= m->gr[FIELD('t')] & ~(mask << left);
    }
    set(m, FIELD('t'), value);
    m->nullify = shift_meets(insn, value);
}

/* By now pc is the delay slot, and the branch itself is at fault_pc. */
static void branch(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint32_t target, int link)
{
    bool indirect = insn->form->op == HPPA_BV || insn->form->op == HPPA_BE;
    m->issued = (qt_hppa_branch_t){m->fault_pc, m->pc + 4, link, indirect, FIELD('b'), target & 3};
    if (m->watched_depth && m->stack && m->stack->depth >= m->watched_depth)
        m->at_watched_return = qt_hppa_returns_(m, m->issued, target & ~3u);
    set(m, link, (m->pc + 4) | USER_PRIVILEGE);
    m->next_pc = target & ~3u;
    m->nullify = FIELD('n');
}

static uint32_t relative(const qt_hppa_t *m, uint32_t words)
{
    return m->fault_pc + 8 + 4 * words;
}

/* With ",n" the delay slot belongs to the likely path: it runs when a loop goes round again, or
 * when a forward branch falls through. */
static void branch_if(qt_hppa_t *m, const qt_hppa_insn_t *insn, bool taken)
{
    if (taken)
        branch(m, insn, relative(m, (uint32_t)FIELD('i')), 0);
    m->nullify = FIELD('n') && taken == (FIELD('i') >= 0);
}

static void move_to_space(qt_hppa_t *m, int number, uint32_t value)
{
    if (number == 3 && m->check && !m->hpux)
        qt_hppa_fault_(m, QT_HPPA_CONVENTION_, "sr3 belongs to the kernel on Linux");
    else
        m->sr[number] = value;
}

static void execute(qt_hppa_t *m, const qt_hppa_insn_t *insn)
{
    uint32_t a = m->gr[FIELD('a')], b = m->gr[FIELD('b')], i = (uint32_t)FIELD('i');
    uint32_t first = IS(HPPA_IMMEDIATE) ? (uint32_t)FIELD('k') : a; /* of a conditional branch */
    int t = FIELD('t');

    switch (insn->form->op) {
    case HPPA_LOAD:
    case HPPA_STORE:
    case HPPA_FLOAD:
    case HPPA_FSTORE:
        access_memory(m, insn);
        break;
    case HPPA_STBY:
        store_bytes(m, insn);
        break;
    case HPPA_LDO:
        set(m, t, b + i);
        break;
    case HPPA_LDIL:
        set(m, t, i << 11);
        break;
    case HPPA_ADDIL:
        set(m, 1, b + (i << 11));
        break;
    case HPPA_ADD:
    case HPPA_SUB:
    case HPPA_COMCLR:
    case HPPA_LOGIC:
        compute(m, insn, a, b);
        break;
    case HPPA_UADDCM:
        set(m, t, a + ~b);
        break;
    case HPPA_UXOR:
        unit_xor(m, insn, a ^ b);
        break;
    case HPPA_DS:
        divide_step(m, insn, a, b);
        break;
    case HPPA_SHD:
    case HPPA_EXTRACT:
    case HPPA_DEPOSIT:
        shift(m, insn, a, b);
        break;
    case HPPA_COMB:
        branch_if(m, insn, sum_meets(insn, add(first, ~b, true)));
        break;
    case HPPA_ADDB:
        set(m, FIELD('b'), first + b);
        branch_if(m, insn, sum_meets(insn, add(first, b, false)));
        break;
    case HPPA_MOVB:
        set(m, FIELD('b'), first);
        branch_if(m, insn, shift_meets(insn, first));
        break;
    case HPPA_BB:
        a <<= IS(HPPA_VARIABLE) ? m->sar : (uint32_t)FIELD('p');
        branch_if(m, insn, (int)(a >> 31) != FIELD('f'));
        break;
    case HPPA_BL:
        branch(m, insn, relative(m, i), t);
        break;
    case HPPA_BLR:
        branch(m, insn, relative(m, 2 * a), t);
        break;
    case HPPA_BV:
        branch(m, insn, b + 8 * a, 0);
        break;
    case HPPA_BE:
        branch(m, insn, b + 4 * i, insn->form->variant);
        if (insn->form->variant)
            m->sr[0] = 0; /* the space returned to, and code has but one */
        break;
    case HPPA_MTSP:
        move_to_space(m, FIELD('s'), a);
        break;
    case HPPA_MFSP:
        set(m, t, m->sr[FIELD('s')]);
        break;
    case HPPA_LDSID:
        set(m, t, m->sr[FIELD('s') ? (uint32_t)FIELD('s') : 4 + (b >> 30)]);
        break;
    case HPPA_MTSAR:
        m->sar = a % 32;
        break;
    case HPPA_MFSAR:
        set(m, t, m->sar);
        break;
    case HPPA_MFTHREAD: /* thread-local variables are at their offsets from 0 */
        set(m, t, 0);
        break;
    case HPPA_FLUSH:
        flush(m, insn, a, b);
        break;
    case HPPA_SYNC:
        break;
    case HPPA_FCPY:
    case HPPA_FABS:
    case HPPA_FARITHMETIC:
    case HPPA_FCNVFF:
    case HPPA_FCNVXF:
    case HPPA_FCNVFX:
    case HPPA_FCMP:
    case HPPA_FTEST:
    case HPPA_XMPYU:
        qt_hppa_float_(m, insn);
    }
}

static const qt_hppa_insn_t *decode(qt_hppa_t *m, uint32_t word)
{
    size_t slot = m->pc / 4 % (sizeof m->decoded / sizeof *m->decoded);
    qt_hppa_insn_t *insn = &m->decoded[slot].insn;
    if (insn->form && m->decoded[slot].word == word)
        return insn;
    m->decoded[slot].word = word;
    if (qt_hppa_decode_(word, insn))
        return insn;
    insn->form = NULL;
    qt_hppa_fault_(m, QT_HPPA_ILLEGAL_, "0x%08x is not in the simulated subset of PA-RISC 1.1",
                   word);
    return NULL;
}

static void advance(qt_hppa_t *m)
{
    m->pc = m->next_pc;
    m->next_pc += 4;
    /* A branch in the delay slot of a call, as in "blr; bv,n", only finishes the call. */
    if (m->issued.from && !m->landing.from)
        m->landing = m->issued;
    m->issued.from = 0;
    m->nullify = false;
}

static void land(qt_hppa_t *m)
{
    if (!m->landing.from || m->nullify)
        return;
    m->fault_pc = m->landing.from;
    qt_hppa_landed_(m, m->landing);
    m->landing.from = 0;
}

static void step(qt_hppa_t *m)
{
    if (m->nullify) {
        m->counts.nullified++;
        advance(m);
        return;
    }
    if (m->pc < m->within.start || m->pc >= m->within.end)
        qt_hppa_left_procedure_(m);
    uint32_t word = qt_hppa_fetch_(m), sp = m->gr[HPPA_SP];
    if (m->status != QT_HPPA_RUNNING_)
        return;
    m->fault_pc = m->pc;
    const qt_hppa_insn_t *insn = decode(m, word);
    if (!insn)
        return;
    advance(m);
    execute(m, insn);
    if (m->gr[HPPA_SP] != sp)
        qt_hppa_sp_moved_(m, sp);
    m->counts.instructions += m->status == QT_HPPA_RUNNING_;
}

qt_hppa_status_t qt_hppa_run_(qt_hppa_t *m, uint64_t steps)
{
    m->status = QT_HPPA_RUNNING_;
    m->at_watched_return = false;
    for (land(m); steps-- && m->status == QT_HPPA_RUNNING_ && !m->at_watched_return;) {
        step(m);
        if (m->status == QT_HPPA_RUNNING_)
            land(m);
    }
    return m->status;
}

void qt_hppa_jump_(qt_hppa_t *m, uint32_t from, uint32_t target, bool link)
{
    if (link)
        m->gr[HPPA_RP] = from | USER_PRIVILEGE;
    m->pc = target & ~3u;
    m->next_pc = m->pc + 4;
    m->nullify = false;
    m->issued.from = 0;
    m->landing = (qt_hppa_branch_t){from, from, link ? HPPA_RP : 0, true, HPPA_RP, true};
}

qt_hppa_status_t qt_hppa_enter_(qt_hppa_t *m, unsigned count)
{
    uint32_t sp = m->gr[HPPA_SP];
    uint64_t stores = m->counts.stores;
    m->status = QT_HPPA_RUNNING_;
    m->fault_pc = m->pc;
    m->gr[HPPA_SP] += HPPA_FRAME_ALIGNMENT;
    qt_hppa_sp_moved_(m, sp);
    qt_hppa_store_(m, sp + HPPA_SAVED_RP, 4, m->gr[HPPA_RP], HPPA_SP);
    for (unsigned i = 0; i < count && i < 4; i++)
        qt_hppa_store_(m, sp + HPPA_WORD_0 - 4 * i, 4, m->gr[HPPA_ARG0 - i], HPPA_SP);
    m->counts.stores = stores;
    return m->status;
}
