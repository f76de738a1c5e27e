/* The guest program of `python -m qt hppa`. */
    .level 1.1
    .text
    .align 4

/* A helper: stores the old sp at a0. */
keep_sp:
    .proc
    .callinfo FRAME=0, NO_CALLS
    .entry
    bv %r0(%rp)
    stw %arg0,0(%arg1)
    .exit
    .procend

/* An `only` function. u is the address of three words: the switch, the helper, and a place for the
 * sp of whichever thread is parked. It takes turns with that thread for ever. Each callee-saves
 * register gets a value that can be told in a frame: t plus its own number. */
only:
    .proc
    .callinfo FRAME=64, CALLS, SAVE_RP
    .entry
    stw %rp,-20(%sp)
    ldo 64(%sp),%sp
    stw %arg0,-64(%sp)
    .irp n, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
    ldo 0x\n(%arg1),%r\n
    .endr
    .irp n, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21
    ldo 0x\n(%arg1),%r1
    stw %r1,-4(%sp)
    fldds -8(%sp),%fr\n
    .endr
    stw %r0,-4(%sp)
#ifdef QT_HPPA_HPUX
    mtsp %arg1,%sr3
#endif
1:  ldw -64(%sp),%r1
    ldw 0(%r1),%r22
    ldw 4(%r1),%arg0
    ldo 8(%r1),%arg1
    ldw 8(%r1),%arg3
    ble 0(%sr4,%r22)
    copy %r31,%rp
    b,n 1b
    .exit
    .procend

/* Only their addresses matter, in the frames of threads that are never started. */
    .irp name, userf, startup, cleanup
\name:
    .proc
    .callinfo FRAME=0, NO_CALLS
    .entry
    bv,n %r0(%rp)
    .exit
    .procend
    .endr
