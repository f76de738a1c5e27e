/* cpu.h for AArch64. */
    .text
    .globl call_with_known_registers
    .type call_with_known_registers, %function
call_with_known_registers:
    hint 34 /* bti c */
    sub sp, sp, 256
    .irp n, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30
    str x\n, [sp, 8 * \n]
    .endr
    str x2, [sp]
    .irp n, 8, 9, 10, 11, 12, 13, 14, 15
    str d\n, [sp, 8 * \n]
    add x9, x2, \n
    fmov d\n, x9
    .endr
    .irp n, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29
    add x\n, x2, \n
    .endr
    mov x9, x0
    mov x0, x1
    blr x9
    ldr x2, [sp]
    mov x0, xzr

.macro compare register, n
    add x9, x2, \n
    cmp x9, \register
    cset x9, ne
    orr x0, x0, x9, lsl \n
.endm
    .irp n, 8, 9, 10, 11, 12, 13, 14, 15
    fmov x10, d\n
    compare x10, \n
    ldr d\n, [sp, 8 * \n]
    .endr
    .irp n, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29
    compare x\n, \n
    ldr x\n, [sp, 8 * \n]
    .endr
    ldr x30, [sp, 8 * 30]
    add sp, sp, 256
    ret

    .globl caller_sp
    .type caller_sp, %function
caller_sp:
    hint 34
    mov x0, sp
    ret

    .section .note.GNU-stack, "", %progbits
