/* Floating point. The host does the IEEE arithmetic, in the guest's rounding mode. NaNs are handled
 * apart, since PA-RISC has the quiet bit the other way round. */
#include "hppa/machine.h"

#include <fenv.h>

#define FIELD(letter) HPPA_FIELD(insn, letter)

/* The status word has five trap enables in its lowest bits, and as many sticky flags at the top. */
enum { INVALID = 16 };
enum { FLAGS_SHIFT = 27, ROUNDING_SHIFT = 9 };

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

/* The accesses are volatile to keep the operation between the calls that set and read the state. */
#define DEFINE_ARITHMETIC(name, real_t, bits_t)                   \
    static uint64_t name(int sign, uint64_t left, uint64_t right) \
    {                                                             \
        volatile union {                                          \
            bits_t bits;                                          \
            real_t real;                                          \
        } a = {(bits_t)left}, b = {(bits_t)right};                \
        a.real = sign == '+'   ? a.real + b.real                  \
                 : sign == '-' ? a.real - b.real                  \
                 : sign == '*' ? a.real * b.real                  \
                               : a.real / b.real;                 \
        return a.bits;                                            \
    }
DEFINE_ARITHMETIC(single_arithmetic, float, uint32_t)
DEFINE_ARITHMETIC(double_arithmetic, double, uint64_t)

static uint64_t on_host(const qt_hppa_insn_t *insn, uint32_t status, uint64_t a, uint64_t b,
                        unsigned *raised)
{
    static const int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_UPWARD, FE_DOWNWARD};
    static const int flags[] = {FE_INEXACT, FE_UNDERFLOW, FE_OVERFLOW, FE_DIVBYZERO, FE_INVALID};
    fenv_t saved;
    fegetenv(&saved);
    fesetenv(FE_DFL_ENV);
    fesetround(modes[status >> ROUNDING_SHIFT & 3]);
    uint64_t result =
        (FIELD('d') ? double_arithmetic : single_arithmetic)(insn->form->variant, a, b);
    for (unsigned i = 0; i < 5; i++)
        *raised |= (unsigned)(fetestexcept(flags[i]) != 0) << i;
    fesetenv(&saved);
    return result;
}

static uint64_t arithmetic(qt_hppa_t *m, const qt_hppa_insn_t *insn, uint64_t a, uint64_t b)
{
    const format_t *format = &formats[FIELD('d')];
    uint64_t quiet = format->signalling >> 1, result;
    uint32_t status = qt_hppa_half_(m, 0, 0);
    bool a_signals = is_nan(format, a) && a & format->signalling;
    bool b_signals = is_nan(format, b) && b & format->signalling;
    unsigned raised = 0;

    if (a_signals || b_signals) {
        raised = INVALID;
        result = ((a_signals ? a : b) & ~format->signalling) | quiet;
    } else if (is_nan(format, a) || is_nan(format, b)) {
        result = is_nan(format, a) ? a : b;
    } else if (is_nan(format, result = on_host(insn, status, a, b, &raised))) {
        result = format->infinity | quiet;
    }
    if (raised & status)
        qt_hppa_fault_(m, QT_HPPA_ILLEGAL_,
                       "floating-point traps are not simulated, and one is due");
    qt_hppa_set_half_(m, 0, 0, status | raised << FLAGS_SHIFT);
    return result;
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
    qt_hppa_op_t op = insn->form->op;
    uint64_t result = op == HPPA_FCPY    ? a
                      : op == HPPA_FABS  ? a & ~formats[FIELD('d')].sign
                      : op == HPPA_XMPYU ? a * b
                                         : arithmetic(m, insn, a, b);
    if (m->status != QT_HPPA_RUNNING_)
        return;
    if (FIELD('d') || op == HPPA_XMPYU)
        m->fr[FIELD('t')] = result;
    else
        qt_hppa_set_half_(m, FIELD('t'), FIELD('z'), (uint32_t)result);
}
