/* cpu.h for PA-RISC. Bits 3 to 18 of the mask are r3 to r18, and 22 to 31 are fr12 to fr21. */
    .level 1.1
    .text
    .align 4
    .globl call_with_known_registers
    .type call_with_known_registers, @function
call_with_known_registers:
    stw %rp,-20(%sp)
    stw %arg2,-44(%sp)
    copy %sp,%r1
    ldo 256(%sp),%sp
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21
    fstds,ma %fr\n,8(%r1)
    ldo 100+\n(%arg2),%r20
    stw %r20,-16(%sp)
    stw %r20,-12(%sp)
    fldds -16(%sp),%fr\n
    .endr
    .irp n, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    stws,ma %r\n,4(%r1)
    ldo \n(%arg2),%r\n
    .endr
    copy %arg0,%r22
    copy %arg1,%arg0
    bl $$dyncall,%r31
    copy %r31,%rp
    ldw -256-44(%sp),%arg2
    ldo -256(%sp),%r1
    ldi 0,%ret0

.macro compare register, value, bit
    ldo \value(%arg2),%r20
    comclr,= %r20,\register,%r0
    depi 1,31-(\bit),1,%ret0
.endm
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21
    fstds %fr\n,-16(%sp)
    ldw -16(%sp),%r21
    compare %r21, 100+\n, 10+\n
    ldw -12(%sp),%r21
    compare %r21, 100+\n, 10+\n
    fldds,ma 8(%r1),%fr\n
    .endr
    .irp n, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    compare %r\n, \n, \n
    ldws,ma 4(%r1),%r\n
    .endr
    ldw -256-20(%sp),%rp
    bv %r0(%rp)
    ldo -256(%sp),%sp

    .globl caller_sp
    .type caller_sp, @function
caller_sp:
    bv %r0(%rp)
    copy %sp,%ret0

    .section .note.GNU-stack, "", @progbits
