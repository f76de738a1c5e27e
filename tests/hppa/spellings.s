; What both assemblers must read alike. It is not meant to run.
    .level 1.1
    add 1,2,3 ! add %R1 , %r02 , %t1 ! mtsp 1,2 ! mtctl 1,11 ! mfctl %tr3,%t4
    fcpy,dbl 4,5 ! fcpy,sgl 4R,5L ! fcpy %farg0,%fr5 ! fcmp,dbl,!?>= %fr4,%fr5 ! fcmp,sgl,=T 4,5
    bv (%rp) ! bv 0(2) ! be 4(%r1) ! b,l,n .,%rp ! be,l 4(%sr4,%r1),%sr0,%r31
    ldw 64(1),2 ! ldw 64(0,1),2 ! ldw 64(,%r1),2 ! ldw (4+4)(%r1),%r2 ! ldwx,s,m 3(1),2
    ldw %r3(%r1),%r2 ! ldb,sm %r3(%r1),%r2 ! fldd,s %r3(%r1),%fr4 ! fstw %fr4,%r3(%r1)
    ldw,ma 64(%r1),%r2 ! stw,mb %r2,-64(%r1) ! ldw,ma 4(%r1),%r2 ! stby,b,m %r1,0(%r2)
    combt,= 1,2,. ! combf,<< 1,2,. ! combf 1,2,. ! comibf,<,n 1,2,. ! addbt,nuv 1,2,.
    addibf,znv 1,2,. ! cmpb,=,n %r1,%r2,. ! cmpib,<> 1,%r2,. ! bb,< %r1,%sar,.
    cmpclr,= %r1,%r2,%r3 ! cmpiclr,> 1,%r2,%r3 ! add,l,= %r1,%r2,%r3 ! add,c %r1,%r2,%r3
    add,tsv %r1,%r2,%r3 ! add,c,tsv %r1,%r2,%r3 ! addi,tc,= 1,%r2,%r3 ! addi,tsv,tc 1,%r2,%r3
    sub,b %r1,%r2,%r3 ! sub,tsv,tc %r1,%r2,%r3 ! sub,b,tsv %r1,%r2,%r3 ! subi,tsv 1,%r2,%r3
    shladd %r1,2,%r2,%r3 ! shladd,l %r1,3,%r2,%r3 ! shrpw %r1,%r2,3,%r3 ! shrpw %r1,%r2,%sar,%r3
    extrw,u %r1,31,8,%r3 ! extrw,s,= %r1,%sar,8,%r3 ! extrw %r1,31,8,%r3
    depw,z %r1,31,8,%r3 ! depw %r1,%sar,8,%r3 ! depwi,z 1,%sar,8,%r3 ! depwi -1,9,2,%r3
    ldil LS%0x12345678,%r1 ! ldo RS%0x12345678(%r1),%r1 ! ldi F%5,%r1
    ldil ld'0x12345678,%r1 ! ldo rd'0x12345678(%r1),%r1 ! ldi 'a+1,%r1 ! ldi 0X1fUL,%r1
counter: .reg %r3
width: .equ 3
spaced : addi width,counter,counter
    .set n,3 ! .set n,n+1 ! ldi n,n ! .set n,n*2 ! ldi n,%r1 ! ldi later,%r1
later = 9
    .word 7%4, 1+1==2, 1|2<4, 1<2&&1, 1<>2, [1+2]*2, .-spaced, .-spaced
    .int 1 ! .hword 2 ! .2byte 3 ! .quad -5 ! .dword 6 ! .octa 7 ! .float 1.5,0f2 ! .double -2e3
    .string "a","b" ! .stringz "\x01a","b" ! .asciz "a" "b" ! .ascii "\x4142ab","xyz" ! .ascii "\e\v\777;#"
    .fill 2,2,7 ! .space 2,1 ! .blockz 1 ! .uleb128 300 ! .sleb128 -200,64
    .p2align 2,9 ! .byte 1 ! .balign 4,7 ! .byte 2 ! .balign 64,7,3 ! .align 4
    .macro pair a b=3
    .word \a,\b
    .endm
    pair 1 ! pair 1 2 ! pair b=4,a=5 ! pair 1 + 2
    .macro some a:req, rest:vararg
at\a\()_: .word \rest
    .ifc \a,1
    .exitm
    .endif
    .word 9
    .endm
    some 1,2,3 ! some 2,4
    .irpc digit,1234
    .if \digit == 1
    .byte 10
    .elseif \digit - 3
    .byte \digit
    .else
    .ifndef nothing
    .byte 30
    .endif
    .endif
    .endr
    .text 1 ! .word 11 ! .text 0 ! .word 12
    .pushsection .data
    .word 13 ! .popsection
    .word 14
    .section .rodata
    .word 15 ! .previous
    .word 16
    .export spaced,entry ! .import other,code ! .copyright "none" ! .org .+4,5
    .fill 2,8,0x01020304 ! .fill 2,6,-2
    b ,n . ! ldw ,ma 4(%r1),%r2 ! ldcw 0(%r1),%r2 ! ldcw %r3(%r1),%r2
    .end
    .word 17
