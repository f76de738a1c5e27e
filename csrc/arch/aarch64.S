/* The context switch for AArch64, AAPCS64. Stacks grow down.
 *
 * A parked thread has qt_blocki's 176 bytes at its sp. qt_args and qt_vargs_array forge the same:
 *
 *   offset  parked                    from qt_args    from qt_vargs_array
 *     0     ~sp: the parked mark      ~sp             ~sp
 *     8     unused
 *    16     x29                       0               0
 *    24     x30: where to resume      qt_start        qt_vstart
 *    32     x19                       u               t
 *    40     x20                       t               startup
 *    48     x21                       userf           userf
 *    56     x22                       only            cleanup
 *    64     x23 to x28
 *   112     d8 to d15
 *   176     the caller's frame                        the words: at least eight, an even number
 *
 * qt_blocki keeps d8 to d15, since compilers put values there even in integer code. qt_block adds
 * FPCR.
 *
 * Under -mbranch-protection, a saved x30 is signed with sp + 176, as in any other frame. A thread
 * is always resumed by `ret`, which needs no landing pad. The note at the end claims BTI and PAC
 * when the compiler's own code does, and never a guarded control stack, which is not switched. */

#define MARK 0
#define LINK 16
#define X19 32
#define D8 112
#define FRAME 176

#ifdef __ARM_FEATURE_BTI_DEFAULT
#define BTI 1
#else
#define BTI 0
#endif
#ifdef __ARM_FEATURE_PAC_DEFAULT
#define PAC 2
#else
#define PAC 0
#endif

/* BTI and PAC instructions are written as hints: every assembler takes those, and a CPU without the
 * feature ignores them. */
.macro function name
    .globl \name
    .type \name, %function
    .p2align 4
\name:
    .cfi_startproc
    .if BTI
    hint 34 /* bti c */
    .endif
.endm

.macro end name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro sign
    .if PAC
    hint 25 /* paciasp */
    .cfi_negate_ra_state
    .endif
.endm

.macro authenticate
    .if PAC
    hint 29 /* autiasp */
    .cfi_negate_ra_state
    .endif
.endm

.macro save first, second, offset
    stp \first, \second, [sp, \offset]
.endm

.macro describe first, second, offset
    .cfi_rel_offset \first, \offset
    .cfi_rel_offset \second, \offset + 8
.endm

.macro restore first, second, offset
    ldp \first, \second, [sp, \offset]
    .cfi_restore \first
    .cfi_restore \second
.endm

.macro each_pair action
    \action x29, x30, LINK
    \action x19, x20, X19
    \action x21, x22, (X19 + 16)
    \action x23, x24, (X19 + 32)
    \action x25, x26, (X19 + 48)
    \action x27, x28, (X19 + 64)
    \action d8, d9, D8
    \action d10, d11, (D8 + 16)
    \action d12, d13, (D8 + 32)
    \action d14, d15, (D8 + 48)
.endm

/* sp is the thread to resume, x9 the helper, and x0 to x2 the helper's arguments. */
.macro resume
    str xzr, [sp, MARK]
    add x29, sp, LINK
    blr x9
    each_pair restore
    add sp, sp, FRAME
    .cfi_def_cfa_offset 0
    authenticate
    ret
.endm

/* Completes the frame of a new thread that will start with sp = x16, and returns the frame. */
.macro prepare entry
    adr x17, \entry
    .if PAC
    hint 8 /* pacia1716 */
    .endif
    sub x0, x16, FRAME
    stp xzr, x17, [x0, LINK]
    mvn x9, x0
    str x9, [x0, MARK]
    ret
.endm

    .text

/* x0 = helper, x1 = a0, x2 = a1, x3 = the thread to resume */
function qt_blocki
.Lblocki:
    sign
    sub sp, sp, FRAME
    .cfi_def_cfa_offset FRAME
    each_pair save
    each_pair describe
    mov x9, x0
    mov x0, sp
    mvn x10, x0
    str x10, [sp, MARK]
    mov sp, x3
    resume
end qt_blocki

/* Nested around qt_blocki, so that each thread restores just what it saved. */
function qt_block
    sign
    sub sp, sp, 32
    .cfi_def_cfa_offset 32
    save x29, x30, 16
    describe x29, x30, 16
    add x29, sp, 16
    mrs x9, fpcr
    str x9, [sp]
    bl .Lblocki
    ldr x9, [sp]
    mrs x10, fpcr
    cmp x9, x10
    b.eq 1f /* a write of FPCR may drain the pipeline */
    msr fpcr, x9
1:  restore x29, x30, 16
    add sp, sp, 32
    .cfi_def_cfa_offset 0
    authenticate
    ret
end qt_block

function qt_abort
    mov x9, x0
    mov x0, xzr
    mov sp, x3
    .cfi_def_cfa_offset FRAME
    each_pair describe
    .if PAC
    .cfi_negate_ra_state
    .endif
    resume
end qt_abort

/* x0 = sp, x1 = u, x2 = t, x3 = userf, x4 = only */
function qt_args
    mov x16, x0
    stp x1, x2, [x16, X19 - FRAME]
    stp x3, x4, [x16, X19 + 16 - FRAME]
    prepare .Lstart
end qt_args

/* x0 = sp, x1 = count, x2 = words, x3 = t, x4 = startup, x5 = userf, x6 = cleanup */
function qt_vargs_array
    add x9, x1, 1
    and x9, x9, -2
    mov x10, 8
    cmp x9, x10
    csel x9, x9, x10, hs
    sub x16, x0, x9, lsl 3
    stp x3, x4, [x16, X19 - FRAME]
    stp x5, x6, [x16, X19 + 16 - FRAME]
    b 2f
1:  ldr x9, [x2, x1, lsl 3]
    str x9, [x16, x1, lsl 3]
2:  subs x1, x1, 1
    b.hs 1b
    prepare .Lvstart
end qt_vargs_array

function qt_is_parked
    ldr x9, [x0, MARK]
    mvn x9, x9
    cmp x9, x0
    cset w0, eq
    ret
end qt_is_parked

function qt_discard
    str xzr, [x0, MARK]
    ret
end qt_discard

/* Backtraces end in the two start routines. Each opens with a nop, because an unwinder looks up the
 * byte before the resume address. */
    .hidden qt_start
function qt_start
    .cfi_undefined x30
    nop
.Lstart:
    mov x0, x19
    mov x1, x20
    mov x2, x21
    blr x22
    bl qt_error
    brk 0
end qt_start

    .hidden qt_vstart
function qt_vstart
    .cfi_undefined x30
    nop
.Lvstart:
    cbz x20, 1f
    mov x0, x19
    blr x20
1:  ldp x2, x3, [sp, 16]
    ldp x4, x5, [sp, 32]
    ldp x6, x7, [sp, 48]
    ldp x0, x1, [sp], 64
    blr x21
    mov x1, x0
    mov x0, x19
    blr x22
    bl qt_error
    brk 0
end qt_vstart

#if BTI || PAC
    .section .note.gnu.property, "a"
    .p2align 3
    .word 4, 16, 5 /* the sizes of the name and of the rest; NT_GNU_PROPERTY_TYPE_0 */
    .asciz "GNU"
    .word 0xc0000000, 4, BTI | PAC, 0 /* GNU_PROPERTY_AARCH64_FEATURE_1_AND */
#endif

    .section .note.GNU-stack, "", %progbits
