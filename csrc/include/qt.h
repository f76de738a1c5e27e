/* The QuickThreads operations: prepare a thread on a stack, and switch between threads.
 *
 * A parked thread is nothing but its stack pointer. Each switch runs a helper on the successor's
 * stack, and the helper decides where the old pointer goes. This layer allocates nothing, has no
 * globals and knows no scheduling policy. See docs/quickthreads.md. */
#ifndef QT_H
#define QT_H

#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

/* QT_STKALIGN: the alignment of a stack's address and size.
 * QT_STKBASE:  the most that QT_ARGS writes. QT_VARGS adds QT_STKROUNDUP(nbytes). */
#if defined(__x86_64__) && defined(__LP64__) && defined(__linux__)
#define QT_GROW_DOWN 1
#define QT_STKALIGN 16
#define QT_STKBASE 128
#elif defined(__aarch64__) && defined(__LP64__) && defined(__linux__)
#define QT_GROW_DOWN 1
#define QT_STKALIGN 16
#define QT_STKBASE 256
#elif defined(__hppa__) && !defined(__LP64__)
#define QT_GROW_UP 1
#define QT_STKALIGN 64
#define QT_STKBASE 192
#else
#error "quickthreads has no context switch for this CPU and operating system"
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* What a stack pointer points to. One byte, so that differences are in bytes. */
typedef struct qt_t {
    char opaque;
} qt_t;

typedef uintptr_t qt_word_t;

typedef void *(qt_userf_t)(void *u);
typedef void *(qt_vuserf_t)(int arg0, ...);
typedef void(qt_only_t)(void *u, void *t, qt_userf_t *userf);
typedef void(qt_startup_t)(void *t);
typedef void(qt_cleanup_t)(void *t, void *vuserf_return);
typedef void *(qt_helper_t)(qt_t *old, void *a0, void *a1);
typedef void *(qt_block_t)(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread);

#define QT_STKROUNDUP(bytes) (((bytes) + QT_STKALIGN - 1) / QT_STKALIGN * QT_STKALIGN)

/* The pointer to an empty stack in `size` bytes of `storage`. Both are QT_STKALIGN-aligned. */
#ifdef QT_GROW_DOWN
#define QT_SP(storage, size) ((qt_t *)((char *)(storage) + (size)))
#else
#define QT_SP(storage, size) ((void)(size), (qt_t *)(storage))
#endif

/* Prepares a thread that will run only(u, t, userf), which must end in QT_ABORT. */
qt_t *qt_args(qt_t *sp, void *u, void *t, qt_userf_t *userf, qt_only_t *only);

/* Prepares a thread that will run startup(t), then cleanup(t, userf(words...)). `startup` may be
 * null; `cleanup` must end in QT_ABORT. `args` holds `nbytes` of word-sized integers or pointers,
 * and is left as it was. */
qt_t *qt_vargs(qt_t *sp, int nbytes, va_list args, void *t, qt_startup_t *startup,
               qt_vuserf_t *userf, qt_cleanup_t *cleanup);

/* qt_vargs for callers that have an array instead of a va_list. */
qt_t *qt_vargs_array(qt_t *sp, size_t count, const qt_word_t *words, void *t, qt_startup_t *startup,
                     qt_vuserf_t *userf, qt_cleanup_t *cleanup);

/* Parks the caller, runs helper(old, a0, a1) on the stack of `newthread`, and resumes that thread,
 * whose own call returns the helper's result. qt_block also keeps the caller's floating-point
 * control state (rounding, exception masks). Threads parked by either can share a queue. */
void *qt_block(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread);
void *qt_blocki(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread);

/* Ends the calling thread. The helper gets a null `old`, and may free the caller's stack. */
__attribute__((noreturn)) void qt_abort(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread);

/* Reports a thread that returned instead of calling QT_ABORT, and aborts the process. */
__attribute__((noreturn)) void qt_error(void);

/* Whether a thread is prepared or parked exactly at `sp`, and has not been resumed since.
 * Any word-aligned `sp` will do if the word on its live side is readable. */
int qt_is_parked(const qt_t *sp);

/* Gives up the thread parked at `sp`: qt_is_parked(sp) becomes false. */
void qt_discard(qt_t *sp);

/* By way of void (*)(void), the one function type that compilers let us cast without a warning. */
#define QT_FUNCTION_(type, function) ((type *)(void (*)(void))(function))

#define QT_ARGS(sp, u, t, userf, only)                                    \
    qt_args((qt_t *)(sp), (void *)(qt_word_t)(u), (void *)(qt_word_t)(t), \
            QT_FUNCTION_(qt_userf_t, userf), QT_FUNCTION_(qt_only_t, only))

#define QT_VARGS(sp, nbytes, args, t, startup, userf, cleanup)                      \
    qt_vargs((qt_t *)(sp), (int)(nbytes), args, (void *)(qt_word_t)(t),             \
             QT_FUNCTION_(qt_startup_t, startup), QT_FUNCTION_(qt_vuserf_t, userf), \
             QT_FUNCTION_(qt_cleanup_t, cleanup))

/* Starts loading a parked thread's frame into the cache. Use it a switch or more ahead. */
#ifdef QT_GROW_DOWN
#define QT_PREFETCH(sp) qt_prefetch_((const char *)(sp), 64)
#else
#define QT_PREFETCH(sp) qt_prefetch_((const char *)(sp)-64, -64)
#endif

static __inline__ void qt_prefetch_(const char *line, int step)
{
    __builtin_prefetch(line, 1);
    __builtin_prefetch(line + step, 1);
}

#if defined(__x86_64__) && !defined(QT_NO_INLINE) && (defined(__clang__) || __GNUC__ >= 8)
/* The switch is one jump, with every register declared dead. The compiler saves only what is live,
 * and calls stay paired with returns, which the CPU's return predictor depends on. The helper and
 * its arguments travel in registers, and the thread that lands makes the call. The frame is
 * described in csrc/arch/x86_64.S. It keeps rbp and rbx, which a compiler may reserve to find its
 * locals by, whatever it is told.
 *
 * GCC rejects the names of registers that the file's options leave out, yet the switch can end up
 * in a function that has them, by a `target` attribute or link-time inlining. It does know that a
 * call destroys them, and saves a value where that was last used before the call. So there each
 * landing is followed by a call that does nothing, and a barrier that keeps other code away. Our
 * own extension has one set of options throughout, and says so with QT_ONE_TARGET_. */
#if defined(__SSE__) || defined(__clang__)
#define QT_SSE_CLOBBERS_                                                                       \
    , "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", \
        "xmm11", "xmm12", "xmm13", "xmm14", "xmm15"
#else
#define QT_SSE_CLOBBERS_
#endif
#if !defined(_SOFT_FLOAT) || defined(__clang__)
#define QT_X87_CLOBBERS_ , "st", "st(1)", "st(2)", "st(3)", "st(4)", "st(5)", "st(6)", "st(7)"
#else
#define QT_X87_CLOBBERS_
#endif
#if defined(__MMX__) || defined(__clang__)
#define QT_MMX_CLOBBERS_ , "mm0", "mm1", "mm2", "mm3", "mm4", "mm5", "mm6", "mm7"
#else
#define QT_MMX_CLOBBERS_
#endif
#if defined(__AVX512F__) || defined(__clang__)
#define QT_AVX512_CLOBBERS_                                                                       \
    , "xmm16", "xmm17", "xmm18", "xmm19", "xmm20", "xmm21", "xmm22", "xmm23", "xmm24", "xmm25",   \
        "xmm26", "xmm27", "xmm28", "xmm29", "xmm30", "xmm31", "k0", "k1", "k2", "k3", "k4", "k5", \
        "k6", "k7"
#else
#define QT_AVX512_CLOBBERS_
#endif
#if defined(__APX_F__) || (defined(__clang__) && __clang_major__ >= 19)
#define QT_APX_CLOBBERS_                                                                         \
    , "r16", "r17", "r18", "r19", "r20", "r21", "r22", "r23", "r24", "r25", "r26", "r27", "r28", \
        "r29", "r30", "r31"
#else
#define QT_APX_CLOBBERS_
#endif
#define QT_INLINE_ static __inline__ __attribute__((always_inline))

/* For two instructions the frame belongs to neither thread, and a profiler's backtrace ends. */
#ifdef __GCC_HAVE_DWARF2_CFI_ASM
#define QT_UNWIND_ENDS_(code) ".cfi_remember_state\n.cfi_undefined 16\n" code ".cfi_restore_state\n"
#else
#define QT_UNWIND_ENDS_(code) code
#endif
/* Each instruction is in both syntaxes, for -masm=intel. */
#define QT_LAND_                                   \
    "{movq $0, (%%rcx)|mov qword ptr [rcx], 0}\n"  \
    "{mov 8(%%rcx), %%rbp|mov rbp, [rcx + 8]}\n"   \
    "{lea 32(%%rcx), %%rsp|lea rsp, [rcx + 32]}\n" \
    "{jmp *16(%%rcx)|jmp qword ptr [rcx + 16]}\n"

#if defined(__clang__) || defined(QT_ONE_TARGET_)
#define QT_LANDED_() ((void)0)
#else
static __attribute__((noipa, no_instrument_function, unused)) void qt_landed_(void)
{
}
#define QT_LANDED_()              \
    do {                          \
        qt_landed_();             \
        __asm__ __volatile__(""); \
    } while (0)
#endif

QT_INLINE_ void *qt_blocki_inline_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    qt_helper_t *received = helper;
    qt_t *old;
    void *result;
    __asm__ __volatile__("{lea -32(%%rsp), %%rdi|lea rdi, [rsp - 32]}\n"
                         "{lea .Lqt_resume%=(%%rip), %%r8|lea r8, [rip + .Lqt_resume%=]}\n"
                         "{mov %%rdi, %%r9|mov r9, rdi}\n"
                         "{not %%r9|not r9}\n"
                         "{mov %%r9, (%%rdi)|mov [rdi], r9}\n"
                         "{mov %%rbp, 8(%%rdi)|mov [rdi + 8], rbp}\n"
                         "{mov %%r8, 16(%%rdi)|mov [rdi + 16], r8}\n"
                         "{mov %%rbx, 24(%%rdi)|mov [rdi + 24], rbx}\n" QT_UNWIND_ENDS_(
                             QT_LAND_) ".Lqt_resume%=:\n"
                                       "{mov -8(%%rsp), %%rbx|mov rbx, [rsp - 8]}"
                         : "=&D"(old), "+a"(received), "+S"(a0), "+d"(a1), "+c"(newthread)
                         :
                         : "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "cc",
                           "memory" QT_SSE_CLOBBERS_ QT_X87_CLOBBERS_ QT_MMX_CLOBBERS_
                               QT_AVX512_CLOBBERS_ QT_APX_CLOBBERS_);
    QT_LANDED_();
    /* Most switches receive the helper that they sent, and then the compiler can inline it. */
    if (__builtin_expect(received == helper, 1)) {
        result = helper(old, a0, a1);
    } else {
        /* A true call, never a tail call: it keeps the enclosing function from being a leaf, so
         * that the red zone is free to hold the frame. */
        result = received(old, a0, a1);
        __asm__ __volatile__("");
    }
    return result;
}

QT_INLINE_ void *qt_block_inline_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    uint32_t mxcsr;
    uint16_t x87;
    void *result;
    __asm__ __volatile__("stmxcsr %0\n\tfnstcw %1" : "=m"(mxcsr), "=m"(x87));
    result = qt_blocki_inline_(helper, a0, a1, newthread);
    __asm__ __volatile__("ldmxcsr %0\n\tfldcw %1" : : "m"(mxcsr), "m"(x87) : "memory");
    return result;
}

QT_INLINE_ __attribute__((noreturn)) void qt_abort_inline_(qt_helper_t *helper, void *a0, void *a1,
                                                           qt_t *newthread)
{
    __asm__ __volatile__(QT_UNWIND_ENDS_(QT_LAND_)
                         :
                         : "D"((qt_t *)0), "a"(helper), "S"(a0), "d"(a1), "c"(newthread)
                         : "memory");
    __builtin_unreachable();
}

#define QT_BLOCK(helper, a0, a1, newthread) qt_block_inline_(helper, a0, a1, newthread)
#define QT_BLOCKI(helper, a0, a1, newthread) qt_blocki_inline_(helper, a0, a1, newthread)
#define QT_ABORT(helper, a0, a1, newthread) qt_abort_inline_(helper, a0, a1, newthread)
#elif defined(__hppa__)
#define QT_FP_FOUR_(a, b, c, d) \
    "fr" #a, "fr" #a "R", "fr" #b, "fr" #b "R", "fr" #c, "fr" #c "R", "fr" #d, "fr" #d "R"
#define QT_FP_CLOBBERS_                                                                        \
    QT_FP_FOUR_(4, 5, 6, 7), QT_FP_FOUR_(8, 9, 10, 11), QT_FP_FOUR_(12, 13, 14, 15),           \
        QT_FP_FOUR_(16, 17, 18, 19), QT_FP_FOUR_(20, 21, 22, 23), QT_FP_FOUR_(24, 25, 26, 27), \
        QT_FP_FOUR_(28, 29, 30, 31)

/* qt_blocki leaves fr12 to fr21 to its caller. Declaring them dead has the enclosing function save
 * them, once however often it switches. */
static __inline__ __attribute__((always_inline)) void *
qt_blocki_inline_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    register qt_block_t *label __asm__("r22") = qt_blocki;
    register qt_helper_t *arg0 __asm__("r26") = helper;
    register void *arg1 __asm__("r25") = a0, *arg2 __asm__("r24") = a1;
    register qt_t *arg3 __asm__("r23") = newthread;
    register void *result __asm__("r28");
    qt_word_t linkage;
    __asm__ __volatile__("copy %%r19,%1\n\t"
                         "bl $$dyncall,%%r31\n\t"
                         "copy %%r31,%%r2\n\t"
                         "copy %1,%%r19"
                         : "=&r"(result), "=&r"(linkage), "+r"(label), "+r"(arg0), "+r"(arg1),
                           "+r"(arg2), "+r"(arg3)
                         :
                         : "r1", "r2", "r20", "r21", "r29", "r31", "SAR", QT_FP_CLOBBERS_,
#ifndef __PIC__
                           "r19",
#endif
                           "memory");
    /* A call that the compiler can see, and that never happens. Without one it would take the
     * enclosing function for a leaf, and keep data in the argument words that a callee owns. */
    __asm__ goto("" : : : : never);
    return result;
never:
    qt_error();
}

#define QT_BLOCK(helper, a0, a1, newthread) qt_block(helper, a0, a1, newthread)
#define QT_BLOCKI(helper, a0, a1, newthread) qt_blocki_inline_(helper, a0, a1, newthread)
#define QT_ABORT(helper, a0, a1, newthread) qt_abort(helper, a0, a1, newthread)
#else
#define QT_BLOCK(helper, a0, a1, newthread) qt_block(helper, a0, a1, newthread)
#define QT_BLOCKI(helper, a0, a1, newthread) qt_blocki(helper, a0, a1, newthread)
#define QT_ABORT(helper, a0, a1, newthread) qt_abort(helper, a0, a1, newthread)
#endif

/* Under AddressSanitizer or ThreadSanitizer, or with QT_VALGRIND defined, every operation goes by
 * way of csrc/arch/annotate.c, unless QT_NO_ANNOTATIONS is defined. See docs/debugging.md. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__) || defined(QT_VALGRIND)
#define QT_ANNOTATED_ 1
#elif defined(__has_feature)
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define QT_ANNOTATED_ 1
#endif
#endif
#ifdef QT_NO_ANNOTATIONS
#undef QT_ANNOTATED_
#endif

#if defined(QT_ANNOTATED_) || defined(QT_RAW_)
#define QT_LINK_BYTES_ 16 /* in use just past a parked thread's sp */
qt_t *qt_sp_annotated_(void *storage, size_t size);
__typeof__(qt_args) qt_args_annotated_;
__typeof__(qt_vargs) qt_vargs_annotated_;
__typeof__(qt_vargs_array) qt_vargs_array_annotated_;
__typeof__(qt_discard) qt_discard_annotated_;
qt_block_t qt_block_annotated_, qt_blocki_annotated_;
__attribute__((noreturn)) void qt_abort_annotated_(qt_helper_t *, void *, void *, qt_t *);

/* Makes a part of a stack plain memory again, without red zones or dead frames. */
void qt_forget_frames_(const void *low, size_t size);

/* Ends the tools' record of a parked thread. `sp` may point into a copy of its stack. */
void qt_forget_thread_(qt_t *sp);
#else
#define QT_LINK_BYTES_ 0
#define qt_forget_frames_(low, size) ((void)0)
#define qt_forget_thread_(sp) ((void)0)
#endif

#if defined(QT_ANNOTATED_) && !defined(QT_RAW_)
#undef QT_SP
#undef QT_BLOCK
#undef QT_BLOCKI
#undef QT_ABORT
#define QT_SP(storage, size) qt_sp_annotated_((void *)(storage), (size_t)(size))
#define QT_BLOCK(helper, a0, a1, newthread) qt_block(helper, a0, a1, newthread)
#define QT_BLOCKI(helper, a0, a1, newthread) qt_blocki(helper, a0, a1, newthread)
#define QT_ABORT(helper, a0, a1, newthread) qt_abort(helper, a0, a1, newthread)
#define qt_args qt_args_annotated_
#define qt_vargs qt_vargs_annotated_
#define qt_vargs_array qt_vargs_array_annotated_
#define qt_discard qt_discard_annotated_
#define qt_block qt_block_annotated_
#define qt_blocki qt_blocki_annotated_
#define qt_abort qt_abort_annotated_
#endif

#ifdef __cplusplus
}
#endif

#endif
