/* What the port takes from libgcc and the C library, for the simulator. */
    .level 1.1
    .data
    .globl $global$
$global$: /* what dp points to */

    .text
    .align 4

/* Millicode: jumps to the procedure label in r22. If its L bit is set, the label points 2 bytes into
 * a pair of words: the code's address, and the linkage table pointer that it wants in r19. */
    .globl $$dyncall
$$dyncall:
    .proc
    .callinfo MILLICODE, FRAME=0
    .entry
    bb,>=,n %r22,30,1f
    ldw 2(%r22),%r19
    ldw -2(%r22),%r22
1:  bv,n %r0(%r22)
    nop
    .exit
    .procend

/* Position-independent code passes it a word of the linkage table, which holds the answer. */
    .globl __tls_get_addr
__tls_get_addr:
    .proc
    .callinfo FRAME=0, NO_CALLS
    .entry
    bv %r0(%rp)
    ldw 0(%arg0),%ret0
    .exit
    .procend

/* The host reports the error. This is the address of its first function. */
    .globl qt_error
qt_error:
    .proc
    .callinfo FRAME=0, NO_CALLS
    .entry
    ldil L%0x03000000,%r1
    be,n 8(%sr4,%r1)
    .exit
    .procend
