/* The context switch for x86-64, System V ABI. Stacks grow down.
 *
 * Every parked thread has the same 32 bytes at its sp, whatever parked it:
 *
 *   offset  parked                    from qt_args    from qt_vargs_array
 *     0     ~sp: the parked mark      ~sp             ~sp
 *     8     rbp                       0               0
 *    16     where to resume           qt_start        qt_vstart
 *    24     rbx, if parked inline
 *    32     the parker's own frame,   u               t
 *    40     which holds all else      t               startup
 *    48     that it wants kept        userf           userf
 *    56                               only            cleanup
 *    64                                               the words: at least six, an even number
 *
 * A thread lands with its own rbp, rsp = sp + 32, and a call to make: the helper in rax and its
 * arguments in rdi, rsi and rdx. Every other register is dead. The inline macros in qt.h follow the
 * same protocol and tell the compiler so, but for rbx, which they take back from the red zone once
 * they have landed. qt_blocki and qt_block save the rest themselves.
 *
 * There is no .note.gnu.property here, on purpose. The switch keeps no shadow stack and lands on
 * unmarked addresses, and without the note the linker drops both CET claims from the binary. */

#define MARK 0
#define RBP 8
#define PC 16
#define FRAME 32

.macro function name
    .globl \name
    .type \name, @function
    .p2align 4
\name:
    .cfi_startproc
.endm

.macro end name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro save register
    push \register
    .cfi_adjust_cfa_offset 8
    .cfi_rel_offset \register, 0
.endm

.macro restore register
    pop \register
    .cfi_adjust_cfa_offset -8
    .cfi_restore \register
.endm

/* Resumes the thread at rcx. */
.macro land
    .cfi_remember_state
    .cfi_undefined %rip
    movq $0, MARK(%rcx)
    mov RBP(%rcx), %rbp
    lea FRAME(%rcx), %rsp
    jmp *PC(%rcx)
    .cfi_restore_state
.endm

/* Completes the frame of a new thread at rax. */
.macro prepare entry
    mov %rax, %rdi
    not %rdi
    mov %rdi, MARK(%rax)
    movq $0, RBP(%rax)
    lea \entry(%rip), %rdi
    mov %rdi, PC(%rax)
.endm

    .text

function qt_abort
    mov %rdi, %rax
    xor %edi, %edi
    land
end qt_abort

function qt_blocki
.Lblocki:
    save %rbx
    save %r12
    save %r13
    save %r14
    save %r15
    mov %rdi, %rax
    lea -FRAME(%rsp), %rdi
    lea 1f(%rip), %r8
    mov %rdi, %r9
    not %r9
    mov %r9, MARK(%rdi)
    mov %rbp, RBP(%rdi)
    mov %r8, PC(%rdi)
    land
1:  call *%rax
    restore %r15
    restore %r14
    restore %r13
    restore %r12
    restore %rbx
    ret
end qt_blocki

/* Nested around qt_blocki, so that each thread restores just what it saved. */
function qt_block
    sub $8, %rsp
    .cfi_adjust_cfa_offset 8
    stmxcsr (%rsp)
    fnstcw 4(%rsp)
    call .Lblocki
    ldmxcsr (%rsp)
    fldcw 4(%rsp)
    add $8, %rsp
    .cfi_adjust_cfa_offset -8
    ret
end qt_block

/* rdi = sp, rsi = u, rdx = t, rcx = userf, r8 = only */
function qt_args
    lea -FRAME - 32(%rdi), %rax
    mov %rsi, FRAME(%rax)
    mov %rdx, FRAME + 8(%rax)
    mov %rcx, FRAME + 16(%rax)
    mov %r8, FRAME + 24(%rax)
    prepare .Lstart
    ret
end qt_args

/* rdi = sp, rsi = count, rdx = words, rcx = t, r8 = startup, r9 = userf, 8(rsp) = cleanup */
function qt_vargs_array
    lea 1(%rsi), %r10
    and $-2, %r10
    mov $6, %eax
    cmp %rax, %r10
    cmovb %rax, %r10
    shl $3, %r10
    lea -FRAME - 32(%rdi), %rax
    sub %r10, %rax
    mov %rcx, FRAME(%rax)
    mov %r8, FRAME + 8(%rax)
    mov %r9, FRAME + 16(%rax)
    mov 8(%rsp), %rcx
    mov %rcx, FRAME + 24(%rax)
    jmp 2f
1:  mov (%rdx, %rsi, 8), %rcx
    mov %rcx, FRAME + 32(%rax, %rsi, 8)
2:  sub $1, %rsi
    jae 1b
    prepare .Lvstart
    ret
end qt_vargs_array

function qt_is_parked
    mov MARK(%rdi), %rcx
    not %rcx
    xor %eax, %eax
    cmp %rcx, %rdi
    sete %al
    ret
end qt_is_parked

function qt_discard
    movq $0, MARK(%rdi)
    ret
end qt_discard

/* Backtraces end in the two start routines. Each opens with a nop, because a debugger that starts
 * from a parked frame looks up the byte before the resume address. */
    .hidden qt_start
function qt_start
    .cfi_undefined %rip
    nop
.Lstart:
    call *%rax
    pop %rdi
    pop %rsi
    pop %rdx
    pop %rcx
    /* `only` does not return, so a call would leave a stale entry in the return predictor. */
    lea 1f(%rip), %rax
    push %rax
    jmp *%rcx
1:  call *qt_error@GOTPCREL(%rip)
    ud2
end qt_start

    .hidden qt_vstart
function qt_vstart
    .cfi_undefined %rip
    nop
.Lvstart:
    call *%rax
    pop %rbx /* t */
    pop %rax /* startup */
    pop %r12 /* userf */
    pop %r13 /* cleanup */
    test %rax, %rax
    jz 1f
    mov %rbx, %rdi
    call *%rax
1:  pop %rdi
    pop %rsi
    pop %rdx
    pop %rcx
    pop %r8
    pop %r9
    xor %eax, %eax /* no vector registers, should userf be variadic */
    call *%r12
    mov %rbx, %rdi
    mov %rax, %rsi
    lea 2f(%rip), %rax
    push %rax
    jmp *%r13
2:  call *qt_error@GOTPCREL(%rip)
    ud2
end qt_vstart

    .section .note.GNU-stack, "", @progbits
