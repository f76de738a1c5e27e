/* The millicode and the string functions that compiled C calls. _library.py has the rest. */
    .level 1.1
    .text
    .align 4

.macro begin name, kind=NO_CALLS
    .globl \name
\name:
    .proc
    .callinfo FRAME=0, \kind
    .entry
.endm

.macro end
    .exit
    .procend
.endm

/* Millicode takes arg0 and arg1, leaves its result in ret1, and returns through r31. Its caller
 * keeps values in all other registers but r1. */

/* Bits of r1 in a division, from the most significant. The low six count the steps. */
#define NEGATE 0
#define REMAINDER 1
#define DONE 26

.macro magnitude register
    comclr,>= \register,%r0,%r0
    sub %r0,\register,\register
.endm

/* A divisor of zero traps. A remainder has the dividend's sign. */
.macro division name, signed, remainder
begin \name, MILLICODE
    addit,= 0,%arg1,%r0
    .if \signed
    .if \remainder
    copy %arg0,%r1
    .else
    xor %arg0,%arg1,%r1
    .endif
    depi 0,31,31,%r1
    magnitude %arg0
    magnitude %arg1
    .else
    ldi 0,%r1
    .endif
    b $$long_division
    depi \remainder,REMAINDER,1,%r1
end
.endm

division $$divU, 0, 0
division $$remU, 0, 1
division $$divI, 1, 0
division $$remI, 1, 1

/* The dividend moves from arg0 into the remainder bit by bit, and the quotient takes its place. */
$$long_division:
    .proc
    .callinfo FRAME=0, MILLICODE
    .entry
    ldi 0,%ret1
1:  add %arg0,%arg0,%arg0
    addc %ret1,%ret1,%ret1
    comb,<< %ret1,%arg1,2f
    ldo 1(%r1),%r1
    sub %ret1,%arg1,%ret1
    ldo 1(%arg0),%arg0
2:  bb,>= %r1,DONE,1b
    nop
    extru,<> %r1,REMAINDER,1,%r0
    copy %arg0,%ret1
    extru,= %r1,NEGATE,1,%r0
    sub %r0,%ret1,%ret1
    bv,n %r0(%r31)
end

.macro division_by general, divisor
begin \general\()_\divisor, MILLICODE
    b \general
    ldi \divisor,%arg1
end
.endm

.irp divisor, 3, 5, 6, 7, 9, 10, 12, 14, 15
division_by $$divI, \divisor
division_by $$divU, \divisor
.endr

begin $$mulI, MILLICODE
    ldi 0,%ret1
1:  extru,= %arg1,31,1,%r0
    addl %ret1,%arg0,%ret1
    extru %arg1,30,31,%arg1
    comib,<> 0,%arg1,1b
    addl %arg0,%arg0,%arg0
    bv,n %r0(%r31)
end

/* A byte at a time, so that a fault names the first address that is wrong. */

begin memcpy
    comib,= 0,%arg2,2f
    copy %arg0,%ret0
1:  ldbs,ma 1(%arg1),%r1
    addib,<> -1,%arg2,1b
    stbs,ma %r1,1(%arg0)
2:  bv,n %r0(%rp)
end

/* Backwards, if the target begins inside the source. */
begin memmove
    sub %arg0,%arg1,%r1
    comb,>>= %r1,%arg2,memcpy
    copy %arg0,%ret0
    addl %arg0,%arg2,%arg0
    addl %arg1,%arg2,%arg1
1:  ldbs,mb -1(%arg1),%r1
    addib,<> -1,%arg2,1b
    stbs,mb %r1,-1(%arg0)
    bv,n %r0(%rp)
end

begin memset
    comib,= 0,%arg2,2f
    copy %arg0,%ret0
1:  addib,<> -1,%arg2,1b
    stbs,ma %arg1,1(%arg0)
2:  bv,n %r0(%rp)
end

begin memcmp
    comib,= 0,%arg2,2f
    ldi 0,%ret0
1:  ldbs,ma 1(%arg0),%r1
    ldbs,ma 1(%arg1),%arg3
    sub,<> %r1,%arg3,%ret0
    addib,<> -1,%arg2,1b
    nop
2:  bv,n %r0(%rp)
end

begin strlen
    ldi -1,%ret0
1:  ldbs,ma 1(%arg0),%r1
    comib,<> 0,%r1,1b
    ldo 1(%ret0),%ret0
    bv,n %r0(%rp)
end

begin strcmp
1:  ldbs,ma 1(%arg0),%r1
    ldbs,ma 1(%arg1),%arg3
    sub,<> %r1,%arg3,%ret0
    comib,<> 0,%r1,1b
    nop
    bv,n %r0(%rp)
end

begin strcpy
    copy %arg0,%ret0
1:  ldbs,ma 1(%arg1),%r1
    comib,<> 0,%r1,1b
    stbs,ma %r1,1(%arg0)
    bv,n %r0(%rp)
end

/* GCC makes this of a strcpy whose length is wanted later. */
begin stpcpy
1:  ldbs,ma 1(%arg1),%r1
    comib,<> 0,%r1,1b
    stbs,ma %r1,1(%arg0)
    bv %r0(%rp)
    ldo -1(%arg0),%ret0
end

/* When optimizing, <stdio.h> makes putchar a putc to this, which is the only stream. */
    .globl stdout
stdout:
    .word stdout

/* Two function pointers are equal if they lead to the same code. Small numbers, such as SIG_IGN and
 * SIG_ERR, lead nowhere. */
begin __canonicalize_funcptr_for_compare
    ldo 1(%arg0),%r1
    extru,<> %r1,19,20,%r0
    b 1f
    copy %arg0,%ret0
    extru,= %arg0,30,1,%r0
    ldw -2(%arg0),%ret0
1:  bv,n %r0(%rp)
end
