/* The PA-RISC 1.1 instructions that the simulator knows. One table serves the decoder, the encoder
 * and, through cffi, the assembler and disassembler in qt/hppa/_syntax.py. */
#ifndef QT_HPPA_FORMS_H
#define QT_HPPA_FORMS_H

#include <stdint.h>

/* What an instruction does. Its form's `variant` says more. */
typedef enum {
    HPPA_LOAD,   /* variant: the size in bytes, and HPPA_INDEXED or HPPA_MODIFY */
    HPPA_STORE,  /* likewise */
    HPPA_FLOAD,  /* likewise */
    HPPA_FSTORE, /* likewise */
    HPPA_STBY,
    HPPA_LDO,
    HPPA_LDIL,
    HPPA_ADDIL,
    HPPA_ADD,    /* variant: a shift, HPPA_IMMEDIATE, HPPA_CARRY_*, HPPA_TRAP_* */
    HPPA_SUB,    /* likewise */
    HPPA_COMCLR, /* variant: HPPA_IMMEDIATE */
    HPPA_LOGIC,  /* variant: '&', '|', '^' or '-' for "and not" */
    HPPA_UADDCM,
    HPPA_UXOR,
    HPPA_DS,
    HPPA_SHD,     /* variant: HPPA_VARIABLE */
    HPPA_EXTRACT, /* variant: HPPA_VARIABLE, HPPA_SIGNED */
    HPPA_DEPOSIT, /* variant: HPPA_VARIABLE, HPPA_IMMEDIATE, HPPA_ZERO */
    HPPA_COMB,    /* variant: HPPA_IMMEDIATE */
    HPPA_ADDB,    /* likewise */
    HPPA_MOVB,    /* likewise */
    HPPA_BB,      /* variant: HPPA_VARIABLE */
    HPPA_BL,
    HPPA_BLR,
    HPPA_BV,
    HPPA_BE, /* variant: the link register */
    HPPA_MTSP,
    HPPA_MFSP,
    HPPA_LDSID,
    HPPA_MTSAR,
    HPPA_MFSAR,
    HPPA_MFTHREAD,
    HPPA_FLUSH, /* variant: 'd' for the data cache, 'i' for that of instructions */
    HPPA_SYNC,
    HPPA_FCPY,
    HPPA_FABS,
    HPPA_FARITHMETIC, /* variant: '+', '-', '*', '/', 's' for the square root, 'r' to round */
    HPPA_FCNVFF,
    HPPA_FCNVXF,
    HPPA_FCNVFX, /* variant: HPPA_TRUNCATE */
    HPPA_FCMP,
    HPPA_FTEST,
    HPPA_XMPYU
} qt_hppa_op_t;

enum {
    HPPA_SIZE = 15,
    HPPA_INDEXED = 1 << 4,
    HPPA_MODIFY = 1 << 5,
    HPPA_IMMEDIATE = 1 << 6,
    HPPA_CARRY_IN = 1 << 7,
    HPPA_CARRY_OUT = 1 << 8,
    HPPA_VARIABLE = 1 << 9,
    HPPA_SIGNED = 1 << 10,
    HPPA_ZERO = 1 << 11,
    HPPA_TRAP_ON_OVERFLOW = 1 << 12,
    HPPA_TRAP_ON_CONDITION = 1 << 13,
    HPPA_TRUNCATE = 1 << 14,
    HPPA_CLEAR = 1 << 15 /* a load that leaves zero behind */
};

typedef struct {
    const char *names;      /* mnemonics, separated by spaces; the first is the one printed */
    const char *completers; /* the kinds of completer, separated by spaces */
    const char *operands;   /* the kinds of operand, separated by commas */
    const char *bits;       /* the 32 bits: 0, 1, or the letter of a field; spaces are ignored */
    qt_hppa_op_t op;
    int variant;
} qt_hppa_form_t;

typedef struct {
    const qt_hppa_form_t *form;
    int32_t field[26]; /* by letter; zero where the form has no such field */
} qt_hppa_insn_t;

#define HPPA_FIELD(insn, letter) ((insn)->field[(letter) - 'a'])

/* Whether the result has a format of its own, in the field e. */
static inline int qt_hppa_converts_(const qt_hppa_insn_t *insn)
{
    qt_hppa_op_t op = insn->form->op;
    return op == HPPA_FCNVFF || op == HPPA_FCNVXF || op == HPPA_FCNVFX;
}

/* The table's entry at `index`, or null past its end. */
const qt_hppa_form_t *qt_hppa_form_(unsigned index);

/* Whether `word` is in the subset. If so, fills `insn`. */
int qt_hppa_decode_(uint32_t word, qt_hppa_insn_t *insn);

/* Whether the fields fit the form and make an instruction of the subset. If so, sets `word`. */
int qt_hppa_encode_(const qt_hppa_insn_t *insn, uint32_t *word);

#endif
