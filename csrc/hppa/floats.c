/* Floating point. The host does the IEEE arithmetic, in the guest's rounding mode. NaNs are handled
 * apart, since PA-RISC has the quiet bit the other way round. */
#include "hppa/machine.h"

#include <fenv.h>
#include <math.h>
#include <string.h>

/* The status word has five trap enables in its lowest bits, and as many sticky flags at the top. */
enum { INVALID = 16 };
enum { FLAGS_SHIFT = 27, ROUNDING_SHIFT = 9, COMPARISON = 1 << 26 };

/* The condition of a comparison lists the outcomes that meet it. */
enum { GREATER = 16, LESS = 8, EQUAL = 4, UNORDERED = 2, REFUSES_NAN = 1 };

typedef struct {
    uint64_t sign, infinity, signalling;
} format_t;

static const format_t formats[] = {
    {UINT64_C(1) << 31, UINT64_C(0xff) << 23, UINT64_C(1) << 22},
    {UINT64_C(1) << 63, UINT64_C(0x7ff) << 52, UINT64_C(1) << 51},
};

static bool is_nan(const format_t *format, uint64_t bits)
{
    return (bits & ~format->sign) > format->infinity;
}

static bool signals(const format_t *format, uint64_t bits)
{
    return is_nan(format, bits) && bits & format->signalling;
}

static uint64_t quiet_nan(const format_t *format, uint64_t bits)
{
    return (bits & ~format->signalling) | format->infinity | format->signalling >> 1;
}

/* A NaN keeps its sign and the leading bits of its fraction. */
static uint64_t convert_nan(const format_t *from, const format_t *to, uint64_t bits)
{
    uint64_t fraction = bits & (2 * from->signalling - 1);
    fraction = from < to ? fraction << 29 : from > to ? fraction >> 29 : fraction;
    bits = (bits & from->sign ? to->sign : 0) | to->infinity | fraction;
    return fraction ? bits : quiet_nan(to, bits);
}

static double value_of(uint64_t bits, bool wide)
{
    uint32_t word = (uint32_t)bits;
    float single;
    double value;
    memcpy(&single, &word, sizeof single);
    memcpy(&value, &bits, sizeof value);
    return wide ? value : single;
}

static uint64_t bits_of(double value, bool wide)
{
    uint64_t bits;
    if (wide) {
        memcpy(&bits, &value, sizeof bits);
        return bits;
    }
    float single = (float)value;
    uint32_t word;
    memcpy(&word, &single, sizeof word);
    return word;
}

/* Not rint, which compilers replace with arithmetic that holds only when rounding to nearest. */
static double rounded(double value, bool truncate)
{
    double whole = truncate ? trunc(value) : nearbyint(value);
    if (whole != value)
        feraiseexcept(FE_INEXACT);
    return whole;
}

/* What is out of range is invalid rather than inexact, and becomes the nearest integer. */
static uint64_t to_integer(double value, bool truncate, bool wide)
{
    double whole = rounded(value, truncate), limit = wide ? 0x1p63 : 0x1p31;
    uint64_t least = formats[wide].sign;
    if (whole < -limit || whole >= limit) {
        feclearexcept(FE_INEXACT);
        feraiseexcept(FE_INVALID);
        return whole < 0 ? least : least - 1;
    }
    return (uint64_t)(int64_t)whole;
}

/* Neither operand is a NaN. Singles are worked on as doubles, which have more than twice their
 * precision, so that rounding once more gives what rounding once would. */
static uint64_t calculate(const qt_hppa_insn_t *insn, uint64_t left, uint64_t right)
{
    bool wide = FIELD('d');
    if (insn->form->op == HPPA_FCNVXF) {
        int64_t whole = wide ? (int64_t)left : (int32_t)left;
        return FIELD('e') ? bits_of((double)whole, true) : bits_of((float)whole, false);
    }
    double a = value_of(left, wide), b = value_of(right, wide);
    if (insn->form->op == HPPA_FCNVFX)
        return to_integer(a, IS(HPPA_TRUNCATE), FIELD('e'));
    if (insn->form->op == HPPA_FCNVFF)
        return bits_of(a, FIELD('e'));
    switch (insn->form->variant) {
    case '+':
        return bits_of(a + b, wide);
    case '-':
        return bits_of(a - b, wide);
    case '*':
        return bits_of(a * b, wide);
    case '/':
        return bits_of(a / b, wide);
    case 's':
        return bits_of(sqrt(a), wide);
    default:
        return bits_of(rounded(a, false), wide);
    }
}

/* The values are volatile to keep the operation between the calls that set and read the state. */
static uint64_t on_host(const qt_hppa_insn_t *insn, uint32_t status, volatile uint64_t a,
                        volatile uint64_t b, unsigned *raised)
{
    static const int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_UPWARD, FE_DOWNWARD};
    static const int flags[] = {FE_INEXACT, FE_UNDERFLOW, FE_OVERFLOW, FE_DIVBYZERO, FE_INVALID};
    fenv_t saved;
    fegetenv(&saved);
    fesetenv(FE_DFL_ENV);
    fesetround(modes[status >> ROUNDING_SHIFT & 3]);
    volatile uint64_t result = calculate(insn, a, b);
    for (unsigned i = 0; i < 5; i++)
        *raised |= (unsigned)(fetestexcept(flags[i]) != 0) << i;
    fesetenv(&saved);
    return result;
}

static bool has_wide_result(const qt_hppa_insn_t *insn)
{
    return qt_hppa_converts_(insn) ? FIELD('e') : FIELD('d') || insn->form->op == HPPA_XMPYU;
}

static uint64_t arithmetic(const qt_hppa_insn_t *insn, uint32_t status, uint64_t a, uint64_t b,
                           unsigned *raised)
{
    const format_t *from = &formats[FIELD('d')], *to = &formats[has_wide_result(insn)];
    bool to_whole = insn->form->op == HPPA_FCNVFX;
    if (insn->form->op == HPPA_FCNVXF || !(is_nan(from, a) || is_nan(from, b))) {
        uint64_t result = on_host(insn, status, a, b, raised);
        return !to_whole && is_nan(to, result) ? quiet_nan(to, 0) : result;
    }
    uint64_t nan = signals(from, a) || (is_nan(from, a) && !signals(from, b)) ? a : b;
    if (to_whole || signals(from, nan))
        *raised = INVALID;
    if (to_whole)
        return to->sign - 1;
    return convert_nan(from, to, signals(from, nan) ? quiet_nan(from, nan) : nan);
}

/* Numbers of one sign are in the order of their bits. */
static bool compare(const qt_hppa_insn_t *insn, uint64_t a, uint64_t b, unsigned *raised)
{
    const format_t *format = &formats[FIELD('d')];
    if (is_nan(format, a) || is_nan(format, b)) {
        if (FIELD('q') & REFUSES_NAN || signals(format, a) || signals(format, b))
            *raised = INVALID;
        return FIELD('q') & UNORDERED;
    }
    int64_t left = a & format->sign ? -(int64_t)(a ^ format->sign) : (int64_t)a;
    int64_t right = b & format->sign ? -(int64_t)(b ^ format->sign) : (int64_t)b;
    return FIELD('q') & (left > right ? GREATER : left < right ? LESS : EQUAL);
}

/* As an operand, fr0 is zero rather than the status. */
static uint64_t operand(const qt_hppa_t *m, const qt_hppa_insn_t *insn, int number, int right)
{
    return number == 0 ? 0 : FIELD('d') ? m->fr[number] : qt_hppa_half_(m, number, right);
}

void qt_hppa_float_(qt_hppa_t *m, const qt_hppa_insn_t *insn)
{
    uint64_t a = operand(m, insn, FIELD('a'), FIELD('x'));
    uint64_t b = operand(m, insn, FIELD('b'), FIELD('y'));
    uint64_t result = 0;
    uint32_t status = qt_hppa_half_(m, 0, 0);
    unsigned raised = 0;

    switch (insn->form->op) {
    case HPPA_FTEST:
        m->nullify = status & COMPARISON;
        return;
    case HPPA_FCMP:
        status = compare(insn, a, b, &raised) ? status | COMPARISON : status & ~COMPARISON;
        break;
    case HPPA_FCPY:
        result = a;
        break;
    case HPPA_FABS:
        result = a & ~formats[FIELD('d')].sign;
        break;
    case HPPA_XMPYU:
        result = a * b;
        break;
    default:
        result = arithmetic(insn, status, a, b, &raised);
    }
    qt_hppa_set_half_(m, 0, 0, status | raised << FLAGS_SHIFT);
    if (raised & status)
        qt_hppa_fault_(m, QT_HPPA_TRAP_, "floating-point traps are not simulated, and one is due");
    else if (has_wide_result(insn) && insn->form->op != HPPA_FCMP)
        m->fr[FIELD('t')] = result;
    else if (insn->form->op != HPPA_FCMP)
        qt_hppa_set_half_(m, FIELD('t'), FIELD('z'), (uint32_t)result);
}
