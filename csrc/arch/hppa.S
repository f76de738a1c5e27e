/* The context switch for 32-bit PA-RISC 1.1. Stacks grow up, in multiples of 64 bytes, and sp
 * points just past the newest frame. The layouts are those of figures 12 to 16 in Uwe Reder's 1995
 * thesis; `python -m qt hppa` draws them.
 *
 * Every frame ends in four argument words (-48 to -36, word 0 last) and a 32-byte frame marker.
 * A callee may overwrite those words, and saves its return address at -20. A parked thread has
 * qt_blocki's 128 bytes below its sp, and qt_args and qt_vargs_array forge the same:
 *
 *   offset   parked                     from qt_args    from qt_vargs_array
 *     -4     ~sp: the parked mark       ~sp             ~sp
 *    -64     r19, or sr3 on HP-UX       the creator's   the creator's
 *    -68     r18                        u               cleanup
 *    -72     r17                        t               userf
 *    -76     r16                        userf           startup
 *    -80     r15                        only            t
 *   -128     r3, and upwards to r14
 *   ------   the caller's frame         64 bytes        64 bytes or more
 *   -148     where to resume            qt_start        qt_vstart
 *   -164                                                word 0, and downwards the others
 *
 * qt_block's 128 bytes hold fr12 to fr21 from -128, and the floating-point status at -16.
 *
 * Two choices are made when this file is built:
 *
 *   QT_HPPA_HPUX      Keep sr3, which HP-UX has callees save. On Linux sr3 is the kernel's, and
 *                     the same slot keeps r19, the linkage table pointer.
 *   QT_HPPA_DECODED   Helpers are code addresses, never procedure labels, and are called without
 *                     $$dyncall. They must share the switch's linkage table.
 *
 * qt.hppa assembles this very file, so it keeps to the syntax listed in docs/pa-risc.md. */

#define FRAME 128
#define MARK -4
#define RP -20
#define EXTRA -64
#define SLOT -140 /* rN is at SLOT + 4 * N */

.macro function name, callinfo
    .globl \name
    .type \name, @function
    .align 4
\name:
    .proc
    .callinfo \callinfo
    .entry
    .cfi_startproc
.endm

.macro end name
    .cfi_endproc
    .exit
    .procend
    .size \name, .-\name
.endm

.macro mark frame
    uaddcm %r0,\frame,%r1
    stw %r1,MARK(\frame)
.endm

.macro unmark frame
    stw %r0,MARK(\frame)
.endm

.macro save_extra frame
#ifdef QT_HPPA_HPUX
    mfsp %sr3,%r1
    stw %r1,EXTRA(\frame)
#else
    stw %r19,EXTRA(\frame)
#endif
.endm

/* Calls the procedure label in r22. The millicode jumps on, so the callee returns through rp. */
.macro call_label
    bl $$dyncall,%r31
    copy %r31,%rp
.endm

/* Tells the unwinder that qt_blocki's frame is complete. */
.macro describe_frame
    .cfi_def_cfa_offset -FRAME
    .cfi_offset 2, RP
    .irp n, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    .cfi_offset \n, FRAME+SLOT+4*\n
    .endr
.endm

/* sp is the thread to resume, r22 the helper, and arg0 to arg2 the helper's arguments. */
.macro resume
    unmark %sp
#ifdef QT_HPPA_DECODED
    ble 0(%sr4,%r22)
    copy %r31,%rp
#else
    call_label
#endif
    ldw RP-FRAME(%sp),%rp
#ifdef QT_HPPA_HPUX
    ldw EXTRA(%sp),%r1
    mtsp %r1,%sr3
#else
    ldw EXTRA(%sp),%r19
#endif
    .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    ldw SLOT+4*\n(%sp),%r\n
    .endr
    bv %r0(%rp)
    ldwm -FRAME(%sp),%r3
.endm

/* Completes the frame of a new thread at ret0, and returns. The resume address is taken from the
 * program counter: a function pointer could be a procedure label, which `bv` does not decode. */
.macro prepare entry
    bl .+8,%r20
    ldo \entry-.-4(%r20),%r20
    save_extra %ret0
    mark %ret0
    bv %r0(%rp)
    stw %r20,RP-FRAME(%ret0)
.endm

    .level 1.1
    .text

/* arg0 = helper, arg1 = a0, arg2 = a1, arg3 = the thread to resume. Leaves fr12 to fr21 alone. */
function qt_blocki, "FRAME=128, CALLS, SAVE_RP, ENTRY_GR=18"
.Lblocki:
    stwm %r3,FRAME(%sp)
    .cfi_def_cfa_offset -FRAME
    stw %rp,RP-FRAME(%sp)
    .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    stw %r\n,SLOT+4*\n(%sp)
    .endr
    describe_frame
    save_extra %sp
    mark %sp
    copy %arg0,%r22
    copy %sp,%arg0
    copy %arg3,%sp
    resume
end qt_blocki

/* Nested around qt_blocki, so that each thread restores just what it saved. */
function qt_block, "FRAME=128, CALLS, SAVE_RP, ENTRY_FR=21"
    copy %sp,%r1
    ldo FRAME(%sp),%sp
    .cfi_def_cfa_offset -FRAME
    stw %rp,RP(%r1)
    .cfi_offset 2, RP
    fstds %fr0,-16(%sp)
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20
    fstds,ma %fr\n,8(%r1)
    .endr
    bl .Lblocki,%rp
    fstds %fr21,0(%r1)
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21
    .cfi_offset 24+2*\n, 8*\n-96
    .cfi_offset 25+2*\n, 8*\n-92
    .endr
    ldw RP-FRAME(%sp),%rp
    ldo -FRAME(%sp),%r1
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21
    fldds,ma 8(%r1),%fr\n
    .endr
    fldds -16(%sp),%fr0
    bv %r0(%rp)
    ldo -FRAME(%sp),%sp
end qt_block

/* Not an entry into the middle of qt_blocki: a backtrace finds names by address range. The frame
 * that it declares is the successor's. */
function qt_abort, "FRAME=128, CALLS, SAVE_RP, ENTRY_GR=18"
    copy %arg0,%r22
    copy %r0,%arg0
    copy %arg3,%sp
    describe_frame
    resume
end qt_abort

/* arg0 = sp, arg1 = u, arg2 = t, arg3 = userf, word 4 = only */
function qt_args, "FRAME=0, NO_CALLS"
    ldw -52(%sp),%r21
    ldo 64+FRAME(%arg0),%ret0
    stw %r21,SLOT+4*15(%ret0)
    stw %arg3,SLOT+4*16(%ret0)
    stw %arg2,SLOT+4*17(%ret0)
    stw %arg1,SLOT+4*18(%ret0)
    prepare .Lstart
end qt_args

/* arg0 = sp, arg1 = count, arg2 = words, arg3 = t, words 4 to 6 = startup, userf, cleanup */
function qt_vargs_array, "FRAME=0, NO_CALLS"
    sh2addl %arg1,%arg0,%ret0
    ldo 32+63+FRAME(%ret0),%ret0
    depi 0,31,6,%ret0
    stw %arg3,SLOT+4*15(%ret0)
    .irp n, 16, 17, 18
    ldw 12-4*\n(%sp),%r21
    stw %r21,SLOT+4*\n(%ret0)
    .endr
    comib,= 0,%arg1,.Lcopied
    ldo -32-FRAME(%ret0),%r20
.Lcopy:
    ldws,ma 4(%arg2),%r21
    addib,<> -1,%arg1,.Lcopy
    stws,mb %r21,-4(%r20)
.Lcopied:
    prepare .Lvstart
end qt_vargs_array

function qt_is_parked, "FRAME=0, NO_CALLS"
    ldw MARK(%arg0),%r1
    uaddcm %r0,%r1,%r1
    comclr,<> %r1,%arg0,%ret0
    ldi 1,%ret0
    bv,n %r0(%rp)
end qt_is_parked

function qt_discard, "FRAME=0, NO_CALLS"
    bv %r0(%rp)
    unmark %arg0
end qt_discard

/* Backtraces end in the two start routines. Each opens with a nop, because an unwinder looks up the
 * byte before the resume address. r3 keeps the linkage table pointer for the call of qt_error. */
    .hidden qt_start
function qt_start, "FRAME=64, CALLS"
    .cfi_undefined 2
    nop
.Lstart:
    copy %r19,%r3
    copy %r15,%r22
    copy %r16,%arg2
    copy %r17,%arg1
    copy %r18,%arg0
    call_label
    bl qt_error,%rp
    copy %r3,%r19
    nop
end qt_start

    .hidden qt_vstart
function qt_vstart, "FRAME=64, CALLS"
    .cfi_undefined 2
    nop
.Lvstart:
    copy %r19,%r3
    movb,=,n %r16,%r22,.Lstarted
    /* startup may overwrite its caller's argument words, which here are userf's. So it gets a frame
     * of its own to be called from. */
    ldo 64(%sp),%sp
    copy %r15,%arg0
    call_label
    ldo -64(%sp),%sp
.Lstarted:
    /* Only userf knows its arguments' types, so each word goes wherever it might be wanted. The
     * doubles in fr5 and fr7 have words 1 and 3 as their left halves, which are the singles. */
    ldo -48(%sp),%r1
    ldws 12(%r1),%arg0
    fldws 12(%r1),%fr4
    ldws 8(%r1),%arg1
    fldds 8(%r1),%fr5
    ldws 4(%r1),%arg2
    fldws 4(%r1),%fr6
    ldws 0(%r1),%arg3
    fldds 0(%r1),%fr7
    copy %r17,%r22
    call_label
    copy %r18,%r22
    copy %ret0,%arg1
    copy %r15,%arg0
    call_label
    bl qt_error,%rp
    copy %r3,%r19
    nop
end qt_vstart

    .section .note.GNU-stack, "", @progbits
