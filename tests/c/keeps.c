/* qt_block alone keeps every callee-saved register, with no help from a caller's prologue. */
#include "check.h"
#include "cpu.h"

static storage_t storage;
static qt_t *parked;

static void swap(void *unused)
{
    (void)unused;
    qt_block(save_sp, &parked, NULL, parked);
}

/* An integer-only thread, whose QT_BLOCKI is the only call in its function. */
static NOINLINE void swap_by_macro(void *unused)
{
    (void)unused;
    QT_BLOCKI(save_sp, &parked, NULL, parked);
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    (void)u, (void)t, (void)userf;
    CHECK(call_with_known_registers(swap, NULL, 0x1000) == 0);
    CHECK(call_with_known_registers(swap_by_macro, NULL, 0x2000) == 0);
    QT_ABORT(save_sp, NULL, NULL, parked);
}

int main(void)
{
    parked = QT_ARGS(empty_sp(&storage), 0, 0, 0, run);
    CHECK(call_with_known_registers(swap_by_macro, NULL, 0x3000) == 0);
    CHECK(call_with_known_registers(swap, NULL, 0x4000) == 0);
    CHECK(call_with_known_registers(swap, NULL, 0x5000) == 0);
    return 0;
}
