#include "hppa/forms.h"

#include <stddef.h>
#include <string.h>

/* The fields:
 *
 *   a, b, t   registers: source or index; second source or base; target, or the value stored
 *   x, y, z   1 for the right half of the floating-point register a, b, t
 *   i         immediate or displacement, scattered as the sign S, then A, B, C and D
 *   k         a five-bit immediate, with its sign K
 *   s         space register, with its high bit R
 *   c, f      condition, and its negation
 *   n         nullify the delay slot
 *   m, u      modify the base; do so first, scale an index, or store the end of a word
 *   p, l      bit position or 31 minus it; 32 minus the length
 *   d, e      double precision: of the operands; of a conversion's result
 *   q         the condition of a floating-point comparison
 *
 * The first match wins, so a pseudo-instruction stands before the instruction that it abbreviates.
 * The order also gives the assembler the GNU assembler's preferences. */

/* clang-format off */
#define LOADS(name, size, opcode, ext) \
    {name " " name "s", "modify", "short(s,b),t", "000011 bbbbb AAAAS ssu1 00 00" ext " m ttttt", HPPA_LOAD, size}, \
    {name "x", "index", "a(s,b),t",               "000011 bbbbb aaaaa ssu0 00 00" ext " m ttttt", HPPA_LOAD, size | HPPA_INDEXED}, \
    {name, "", "i(s,b),t",                        opcode " bbbbb ttttt ss AAAAAAAAAAAAAS", HPPA_LOAD, size}
#define STORES(name, size, opcode, ext) \
    {name " " name "s", "modify", "t,short(s,b)", "000011 bbbbb ttttt ssu1 00 10" ext " m AAAAS", HPPA_STORE, size}, \
    {name, "", "t,i(s,b)",                        opcode " bbbbb ttttt ss AAAAAAAAAAAAAS", HPPA_STORE, size}
#define FLOATS(name, size, opcode, half, kind) \
    {"fld" name "s fld" name, "modify", "i(s,b)," kind, opcode " bbbbb AAAAS ssu1 00 0 00" half " m ttttt", HPPA_FLOAD, size}, \
    {"fld" name "x", "index", "a(s,b)," kind,           opcode " bbbbb aaaaa ssu0 00 0 00" half " m ttttt", HPPA_FLOAD, size | HPPA_INDEXED}, \
    {"fst" name "s fst" name, "modify", kind ",i(s,b)", opcode " bbbbb AAAAS ssu1 00 1 00" half " m ttttt", HPPA_FSTORE, size}, \
    {"fst" name "x", "index", kind ",a(s,b)",           opcode " bbbbb aaaaa ssu0 00 1 00" half " m ttttt", HPPA_FSTORE, size | HPPA_INDEXED}
#define ALU(name, conditions, ext, op, variant) \
    {name, conditions, "a,b,t", "000010 bbbbb aaaaa cccf " ext " 0 ttttt", op, variant}
#define ALU_IMMEDIATE(name, conditions, opcode, ext, op, variant) \
    {name, conditions, "i,b,t", opcode " bbbbb ttttt cccf " ext " AAAAAAAAAAS", op, HPPA_IMMEDIATE | variant}
#define FP_UNARY(name, ext, op, variant) \
    {name, "format", "fa,ft", "001100 aaaaa 00000 " ext " 0d 00 000 0 ttttt", op, variant}, \
    {name, "format", "fa,ft", "001110 aaaaa 00000 " ext " 00 00 0xz 0 ttttt", op, variant}
#define FP_CONVERSION(name, ext, op, variant) \
    {name, "format result", "fa,ft", "001100 aaaaa 0000 " ext " 0e 0d 01 000 0 ttttt", op, variant}, \
    {name, "format result", "fa,ft", "001110 aaaaa 0000 " ext " 0e 0d 01 0xz 0 ttttt", op, variant}
#define FP_BINARY(name, ext, operator) \
    {name, "format", "fa,fb,ft", "001100 aaaaa bbbbb " ext " 0d 11 000 0 ttttt", HPPA_FARITHMETIC, operator}, \
    {name, "format", "fa,fb,ft", "001110 aaaaa bbbbb " ext " y0 11 0xz 0 ttttt", HPPA_FARITHMETIC, operator}
#define CARRIES (HPPA_CARRY_IN | HPPA_CARRY_OUT)
#define ON_OVERFLOW (HPPA_CARRY_OUT | HPPA_TRAP_ON_OVERFLOW)
#define ON_CONDITION (HPPA_CARRY_OUT | HPPA_TRAP_ON_CONDITION)
#define NEAR " BBBBBBBBBBA n S"
#define FAR " CCCCCCCCCCB n S"
#define LEFT " CCCCC BB DD AAAAAAAAAAA S"

static const qt_hppa_form_t forms[] = {
    LOADS("ldb", 1, "010000", "00"),
    LOADS("ldh", 2, "010001", "01"),
    LOADS("ldw", 4, "010010", "10"),
    STORES("stb", 1, "011000", "00"),
    STORES("sth", 2, "011001", "01"),
    STORES("stw", 4, "011010", "10"),
    {"ldcws ldcw", "modify", "short(s,b),t", "000011 bbbbb AAAAS ssu1 00 0111 m ttttt", HPPA_LOAD, 4 | HPPA_CLEAR},
    {"ldcwx", "index", "a(s,b),t",           "000011 bbbbb aaaaa ssu0 00 0111 m ttttt", HPPA_LOAD, 4 | HPPA_CLEAR | HPPA_INDEXED},
    {"ldwm", "", "i(s,b),t", "010011 bbbbb ttttt ss AAAAAAAAAAAAAS", HPPA_LOAD, 4 | HPPA_MODIFY},
    {"stwm", "", "t,i(s,b)", "011011 bbbbb ttttt ss AAAAAAAAAAAAAS", HPPA_STORE, 4 | HPPA_MODIFY},
    {"stbys", "part update", "t,i(s,b)", "000011 bbbbb ttttt ssu1 00 1100 m AAAAS", HPPA_STBY, 0},
    FLOATS("w", 4, "001001", "z", "ft"),
    FLOATS("d", 8, "001011", "0", "ft"),

    {"ldi", "", "i,t",       "001101 00000 ttttt 00 AAAAAAAAAAAAAS", HPPA_LDO, 0},
    {"ldo", "", "i(b),t",    "001101 bbbbb ttttt 00 AAAAAAAAAAAAAS", HPPA_LDO, 0},
    {"ldil", "", "left,t",   "001000 ttttt" LEFT, HPPA_LDIL, 0},
    {"addil", "", "left,b",  "001010 bbbbb" LEFT, HPPA_ADDIL, 0},

    {"nop", "", "",          "000010 00000 00000 0000 001001 0 00000", HPPA_LOGIC, '|'},
    {"copy", "", "a,t",      "000010 00000 aaaaa 0000 001001 0 ttttt", HPPA_LOGIC, '|'},
    ALU("or", "logic", "001001", HPPA_LOGIC, '|'),
    ALU("xor", "logic", "001010", HPPA_LOGIC, '^'),
    ALU("and", "logic", "001000", HPPA_LOGIC, '&'),
    ALU("andcm", "logic", "000000", HPPA_LOGIC, '-'),
    ALU("add", "sum", "011000", HPPA_ADD, HPPA_CARRY_OUT),
    ALU("addc", "sum", "011100", HPPA_ADD, CARRIES),
    ALU("addl", "sum", "101000", HPPA_ADD, 0),
    ALU("addo", "sum", "111000", HPPA_ADD, ON_OVERFLOW),
    ALU("addco", "sum", "111100", HPPA_ADD, CARRIES | ON_OVERFLOW),
    ALU("sub", "compare", "010000", HPPA_SUB, HPPA_CARRY_OUT),
    ALU("subb", "compare", "010100", HPPA_SUB, CARRIES),
    ALU("subo", "compare", "110000", HPPA_SUB, ON_OVERFLOW),
    ALU("subbo", "compare", "110100", HPPA_SUB, CARRIES | ON_OVERFLOW),
    ALU("subt", "compare", "010011", HPPA_SUB, ON_CONDITION),
    ALU("subto", "compare", "110011", HPPA_SUB, ON_CONDITION | ON_OVERFLOW),
    ALU("comclr", "compare", "100010", HPPA_COMCLR, 0),
    {"sh1add", "sum", "a,b,t",  "000010 bbbbb aaaaa 00cf 011001 0 ttttt", HPPA_ADD, 1 | HPPA_CARRY_OUT},
    {"sh2add", "sum", "a,b,t",  "000010 bbbbb aaaaa 00cf 011010 0 ttttt", HPPA_ADD, 2 | HPPA_CARRY_OUT},
    {"sh3add", "sum", "a,b,t",  "000010 bbbbb aaaaa 00cf 011011 0 ttttt", HPPA_ADD, 3 | HPPA_CARRY_OUT},
    {"sh1addl", "sum", "a,b,t", "000010 bbbbb aaaaa 00cf 101001 0 ttttt", HPPA_ADD, 1},
    {"sh2addl", "sum", "a,b,t", "000010 bbbbb aaaaa 00cf 101010 0 ttttt", HPPA_ADD, 2},
    {"sh3addl", "sum", "a,b,t", "000010 bbbbb aaaaa 00cf 101011 0 ttttt", HPPA_ADD, 3},
    {"uaddcm", "", "a,b,t",     "000010 bbbbb aaaaa 0000 100110 0 ttttt", HPPA_UADDCM, 0},
    {"uxor", "unit", "a,b,t",   "000010 bbbbb aaaaa 0ccf 001110 0 ttttt", HPPA_UXOR, 0},
    {"ds", "compare", "a,b,t",  "000010 bbbbb aaaaa 00cf 010001 0 ttttt", HPPA_DS, 0},
    ALU_IMMEDIATE("addi", "sum", "101101", "0", HPPA_ADD, HPPA_CARRY_OUT),
    ALU_IMMEDIATE("addio", "sum", "101101", "1", HPPA_ADD, ON_OVERFLOW),
    ALU_IMMEDIATE("addit", "sum", "101100", "0", HPPA_ADD, ON_CONDITION),
    ALU_IMMEDIATE("addito", "sum", "101100", "1", HPPA_ADD, ON_CONDITION | ON_OVERFLOW),
    ALU_IMMEDIATE("subi", "compare", "100101", "0", HPPA_SUB, HPPA_CARRY_OUT),
    ALU_IMMEDIATE("subio", "compare", "100101", "1", HPPA_SUB, ON_OVERFLOW),
    ALU_IMMEDIATE("comiclr", "compare", "100100", "0", HPPA_COMCLR, 0),

    {"vshd", "shift", "a,b,t",            "110100 bbbbb aaaaa fcc 000 00000 ttttt", HPPA_SHD, HPPA_VARIABLE},
    {"shd", "shift", "a,b,31-p,t",        "110100 bbbbb aaaaa fcc 010 ppppp ttttt", HPPA_SHD, 0},
    {"vextru", "shift", "a,32-l,t",       "110100 aaaaa ttttt fcc 100 00000 lllll", HPPA_EXTRACT, HPPA_VARIABLE},
    {"vextrs", "shift", "a,32-l,t",       "110100 aaaaa ttttt fcc 101 00000 lllll", HPPA_EXTRACT, HPPA_VARIABLE | HPPA_SIGNED},
    {"extru", "shift", "a,p,32-l,t",      "110100 aaaaa ttttt fcc 110 ppppp lllll", HPPA_EXTRACT, 0},
    {"extrs", "shift", "a,p,32-l,t",      "110100 aaaaa ttttt fcc 111 ppppp lllll", HPPA_EXTRACT, HPPA_SIGNED},
    {"zvdep", "shift", "a,32-l,t",        "110101 ttttt aaaaa fcc 000 00000 lllll", HPPA_DEPOSIT, HPPA_VARIABLE | HPPA_ZERO},
    {"vdep", "shift", "a,32-l,t",         "110101 ttttt aaaaa fcc 001 00000 lllll", HPPA_DEPOSIT, HPPA_VARIABLE},
    {"zdep", "shift", "a,31-p,32-l,t",    "110101 ttttt aaaaa fcc 010 ppppp lllll", HPPA_DEPOSIT, HPPA_ZERO},
    {"dep", "shift", "a,31-p,32-l,t",     "110101 ttttt aaaaa fcc 011 ppppp lllll", HPPA_DEPOSIT, 0},
    {"zvdepi", "shift", "i,32-l,t",       "110101 ttttt AAAAS fcc 100 00000 lllll", HPPA_DEPOSIT, HPPA_IMMEDIATE | HPPA_VARIABLE | HPPA_ZERO},
    {"vdepi", "shift", "i,32-l,t",        "110101 ttttt AAAAS fcc 101 00000 lllll", HPPA_DEPOSIT, HPPA_IMMEDIATE | HPPA_VARIABLE},
    {"zdepi", "shift", "i,31-p,32-l,t",   "110101 ttttt AAAAS fcc 110 ppppp lllll", HPPA_DEPOSIT, HPPA_IMMEDIATE | HPPA_ZERO},
    {"depi", "shift", "i,31-p,32-l,t",    "110101 ttttt AAAAS fcc 111 ppppp lllll", HPPA_DEPOSIT, HPPA_IMMEDIATE},

    {"comb", "compare nullify", "a,b,target",  "1000f0 bbbbb aaaaa ccc" NEAR, HPPA_COMB, 0},
    {"comib", "compare nullify", "k,b,target", "1000f1 bbbbb kkkkK ccc" NEAR, HPPA_COMB, HPPA_IMMEDIATE},
    {"addb", "sum nullify", "a,b,target",      "1010f0 bbbbb aaaaa ccc" NEAR, HPPA_ADDB, 0},
    {"addib", "sum nullify", "k,b,target",     "1010f1 bbbbb kkkkK ccc" NEAR, HPPA_ADDB, HPPA_IMMEDIATE},
    {"movb", "shift nullify", "a,b,target",    "110010 bbbbb aaaaa fcc" NEAR, HPPA_MOVB, 0},
    {"movib", "shift nullify", "k,b,target",   "110011 bbbbb kkkkK fcc" NEAR, HPPA_MOVB, HPPA_IMMEDIATE},
    {"bvb", "bit nullify", "a,target",         "110000 00000 aaaaa f10" NEAR, HPPA_BB, HPPA_VARIABLE},
    {"bb", "bit nullify", "a,p,target",        "110001 ppppp aaaaa f10" NEAR, HPPA_BB, 0},
    {"b", "nullify", "target",                 "111010 00000 AAAAA 000" FAR, HPPA_BL, 0},
    {"bl", "nullify", "target,t",              "111010 ttttt AAAAA 000" FAR, HPPA_BL, 0},
    {"blr", "nullify", "a,t",                  "111010 ttttt aaaaa 010 00000000000 n 0", HPPA_BLR, 0},
    {"bv", "nullify", "a(b)",                  "111010 bbbbb aaaaa 110 00000000000 n 0", HPPA_BV, 0},
    {"be", "nullify", "words(sr,b)",           "111000 bbbbb AAAAA ssR" FAR, HPPA_BE, 0},
    {"ble", "nullify", "words(sr,b)",          "111001 bbbbb AAAAA ssR" FAR, HPPA_BE, 31},

    {"mtsp", "", "a,sr",       "000000 00000 aaaaa ssR 11000001 00000", HPPA_MTSP, 0},
    {"mfsp", "", "sr,t",       "000000 00000 00000 ssR 00100101 ttttt", HPPA_MFSP, 0},
    {"ldsid", "", "(s,b),t",   "000000 bbbbb 00000 ss0 10000101 ttttt", HPPA_LDSID, 0},
    {"mtsar", "", "a",         "000000 01011 aaaaa 000 11000010 00000", HPPA_MTSAR, 0},
    {"mtctl", "", "a,sar",     "000000 01011 aaaaa 000 11000010 00000", HPPA_MTSAR, 0},
    {"mfctl", "", "sar,t",     "000000 01011 00000 000 01000101 ttttt", HPPA_MFSAR, 0},
    {"mfctl", "", "cr27,t",    "000000 11011 00000 000 01000101 ttttt", HPPA_MFTHREAD, 0},
    {"sync", "", "",           "000000 00000 00000 000 00100000 00000", HPPA_SYNC, 0},
    {"fdc", "update", "a(s,b)",  "000001 bbbbb aaaaa ss 01001010 m 00000", HPPA_FLUSH, 'd'},
    {"fic", "update", "a(sr,b)", "000001 bbbbb aaaaa ssR 0001010 m 00000", HPPA_FLUSH, 'i'},

    FP_UNARY("fcpy", "010", HPPA_FCPY, 0),
    FP_UNARY("fabs", "011", HPPA_FABS, 0),
    FP_UNARY("fsqrt", "100", HPPA_FARITHMETIC, 's'),
    FP_UNARY("frnd", "101", HPPA_FARITHMETIC, 'r'),
    FP_BINARY("fadd", "000", '+'),
    FP_BINARY("fsub", "001", '-'),
    FP_BINARY("fmpy", "010", '*'),
    FP_BINARY("fdiv", "011", '/'),
    {"xmpyu", "", "fa,fb,ft",  "001110 aaaaa bbbbb 010 y0 11 1x0 0 ttttt", HPPA_XMPYU, 0},
    FP_CONVERSION("fcnvff", "00", HPPA_FCNVFF, 0),
    FP_CONVERSION("fcnvxf", "01", HPPA_FCNVXF, 0),
    FP_CONVERSION("fcnvfx", "10", HPPA_FCNVFX, 0),
    FP_CONVERSION("fcnvfxt", "11", HPPA_FCNVFX, HPPA_TRUNCATE),
    {"fcmp", "format order", "fa,fb", "001100 aaaaa bbbbb 000 0d 10 000 0 qqqqq", HPPA_FCMP, 0},
    {"fcmp", "format order", "fa,fb", "001110 aaaaa bbbbb 000 y0 10 0x0 0 qqqqq", HPPA_FCMP, 0},
    {"ftest", "", "",                 "001100 00000 00000 001 00 10 000 1 00000", HPPA_FTEST, 0},
};
/* clang-format on */

#define COUNT (sizeof forms / sizeof *forms)

const qt_hppa_form_t *qt_hppa_form_(unsigned index)
{
    return index < COUNT ? &forms[index] : NULL;
}

/* Lists the positions of a field's bits, the most significant first. Returns how many there are. */
static int locate(const qt_hppa_form_t *form, char field, int positions[32])
{
    char plain[] = {field, 0};
    const char *pieces = field == 'i' ? "SABCD" : field == 'k' ? "Kk" : field == 's' ? "Rs" : plain;
    int width = 0;
    for (; *pieces; pieces++) {
        int position = 32;
        for (const char *bit = form->bits; *bit; bit++) {
            position -= *bit != ' ';
            if (*bit == *pieces)
                positions[width++] = position;
        }
    }
    return width;
}

static int has_fixed_bits(const qt_hppa_form_t *form, uint32_t word)
{
    for (const char *bit = form->bits; *bit; bit++) {
        if (*bit == (word >> 31 ? '0' : '1'))
            return 0;
        word <<= *bit != ' ';
    }
    return 1;
}

static void gather(const qt_hppa_form_t *form, uint32_t word, qt_hppa_insn_t *insn)
{
    insn->form = form;
    for (char field = 'a'; field <= 'z'; field++) {
        int positions[32], width = locate(form, field, positions);
        int32_t value = width && (field == 'i' || field == 'k') ? -(word >> positions[0] & 1) : 0;
        for (int i = 0; i < width; i++)
            value = value * 2 + (int32_t)(word >> positions[i] & 1);
        HPPA_FIELD(insn, field) = value;
    }
}

/* Rules out what the architecture leaves undefined, or keeps for the kernel. */
static int is_defined(const qt_hppa_insn_t *insn)
{
    int position = HPPA_FIELD(insn, 'p'), length = 32 - HPPA_FIELD(insn, 'l');
    int variable = insn->form->variant & HPPA_VARIABLE;
    switch (insn->form->op) {
    case HPPA_LOGIC:
        return HPPA_FIELD(insn, 'c') < 4 || HPPA_FIELD(insn, 'c') == 7;
    case HPPA_UXOR:
        return HPPA_FIELD(insn, 'c') != 1;
    case HPPA_EXTRACT:
        return variable || length <= position + 1;
    case HPPA_DEPOSIT:
        return variable || length <= 32 - position;
    case HPPA_MTSP:
        return HPPA_FIELD(insn, 's') < 5;
    case HPPA_FCPY:
    case HPPA_FABS:
    case HPPA_FARITHMETIC:
    case HPPA_XMPYU:
        return HPPA_FIELD(insn, 't') > 3;
    case HPPA_STBY: /* but for ",e,m", which compilers do not use and qemu cannot confirm */
        return !(HPPA_FIELD(insn, 'u') && HPPA_FIELD(insn, 'm'));
    case HPPA_FCNVFF:
        if (HPPA_FIELD(insn, 'd') == HPPA_FIELD(insn, 'e'))
            return 0;
        /* fall through */
    case HPPA_FCNVXF:
    case HPPA_FCNVFX: /* a double has no right half */
        return HPPA_FIELD(insn, 't') > 3 && !(HPPA_FIELD(insn, 'd') && HPPA_FIELD(insn, 'x')) &&
               !(HPPA_FIELD(insn, 'e') && HPPA_FIELD(insn, 'z'));
    default:
        return 1;
    }
}

int qt_hppa_decode_(uint32_t word, qt_hppa_insn_t *insn)
{
    for (const qt_hppa_form_t *form = forms; form < forms + COUNT; form++) {
        if (has_fixed_bits(form, word)) {
            gather(form, word, insn);
            return is_defined(insn);
        }
    }
    return 0;
}

int qt_hppa_encode_(const qt_hppa_insn_t *insn, uint32_t *word)
{
    int positions[32];
    *word = 0;
    for (int width = locate(insn->form, '1', positions); width--;)
        *word |= 1u << positions[width];
    for (char field = 'a'; field <= 'z'; field++) {
        uint32_t value = (uint32_t)HPPA_FIELD(insn, field);
        for (int width = value ? locate(insn->form, field, positions) : 0; width--; value >>= 1)
            *word |= (value & 1) << positions[width];
    }
    qt_hppa_insn_t again;
    gather(insn->form, *word, &again);
    return memcmp(again.field, insn->field, sizeof again.field) == 0 && is_defined(insn);
}
