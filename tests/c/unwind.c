/* The unwinder walks a thread's own frames, from a helper too, and stops at the start routine. */
#include "check.h"

#include <unwind.h>

typedef struct {
    int depth;
    qt_word_t pc[16];
} trace_t;

static storage_t storage;
static qt_t *main_sp, *thread_sp;
static qt_word_t in_start, in_only; /* return addresses */
static int helper_traces;

static _Unwind_Reason_Code record(struct _Unwind_Context *context, void *argument)
{
    trace_t *trace = argument;
    CHECK(trace->depth < 16);
    if (_Unwind_GetIP(context))
        trace->pc[trace->depth++] = _Unwind_GetIP(context);
    return _URC_NO_REASON;
}

static NOINLINE void check_backtrace(void)
{
    trace_t trace = {0};
    CHECK(_Unwind_Backtrace(record, &trace) == _URC_END_OF_STACK);
    CHECK(trace.depth >= 3);
    CHECK(trace.pc[trace.depth - 1] == in_start && trace.pc[trace.depth - 2] == in_only);
}

static NOINLINE void *trace_from_helper(qt_t *old, void *slot, void *value)
{
    check_backtrace();
    helper_traces++;
    return save_sp(old, slot, value);
}

static NOINLINE void park_each_way(void)
{
    in_only = (qt_word_t)__builtin_extract_return_addr(__builtin_return_address(0));
    check_backtrace();
    QT_BLOCK(save_sp, &thread_sp, NULL, main_sp);
    QT_BLOCKI(save_sp, &thread_sp, NULL, main_sp);
    qt_block(save_sp, &thread_sp, NULL, main_sp);
    qt_blocki(save_sp, &thread_sp, NULL, main_sp);
    CHECK(helper_traces == 4);
}

static void only(void *u, void *t, qt_userf_t *userf)
{
    (void)u, (void)t, (void)userf;
    in_start = (qt_word_t)__builtin_extract_return_addr(__builtin_return_address(0));
    park_each_way();
    QT_ABORT(save_sp, NULL, NULL, main_sp);
}

int main(void)
{
    QT_BLOCK(save_sp, &main_sp, NULL, QT_ARGS(empty_sp(&storage), 0, 0, 0, only));
    for (int i = 0; i < 4; i++)
        QT_BLOCK(trace_from_helper, &main_sp, NULL, thread_sp);
    return 0;
}
