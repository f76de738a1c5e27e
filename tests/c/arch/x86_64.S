/* cpu.h for x86-64. */
    .text
    .globl call_with_known_registers
    .type call_with_known_registers, @function
call_with_known_registers:
    .irp register, rbx, rbp, r12, r13, r14, r15
    push %\register
    .endr
    push %rdx
    .irp register, rbx, rbp, r12, r13, r14, r15
    inc %rdx
    mov %rdx, %\register
    .endr
    mov %rdi, %rax
    mov %rsi, %rdi
    call *%rax
    pop %rdx
    xor %eax, %eax
    .irp register, rbx, rbp, r12, r13, r14, r15
    inc %rdx
    add %eax, %eax
    cmp %rdx, %\register
    setne %cl
    or %cl, %al
    .endr
    .irp register, r15, r14, r13, r12, rbp, rbx
    pop %\register
    .endr
    ret

    .globl caller_sp
    .type caller_sp, @function
caller_sp:
    lea 8(%rsp), %rax
    ret

    .section .note.GNU-stack, "", @progbits
