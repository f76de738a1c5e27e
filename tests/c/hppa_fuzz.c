/* Feeds the PA-RISC decoder, encoder and processor with random words, for the sanitizers to watch.
 * Usage: hppa_fuzz SEED ROUNDS */
#include "check.h"
#include "hppa/machine.h"

#include <string.h>

enum { REGIONS = 6, SIZE = 1024, APART = 2 * QT_HPPA_GRANULE_ };
static const qt_hppa_kind_t kinds[REGIONS] = {QT_HPPA_TEXT_, QT_HPPA_LABELS_, QT_HPPA_HOST_,
                                              QT_HPPA_DATA_, QT_HPPA_STACK_,  QT_HPPA_STACK_};
static uint64_t state;

static uint32_t any(void)
{
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(state >> 32);
}

/* In or just beside a region, and mostly aligned. */
static uint32_t any_address(void)
{
    return (1 + any() % REGIONS) * APART + ((any() % (SIZE + 32) - 16) & (any() % 8 ? ~7u : ~0u));
}

/* Few random words are instructions, and fewer have small operands. So this thins out the bits. */
static uint32_t any_instruction(void)
{
    for (;;) {
        qt_hppa_insn_t insn;
        uint32_t word = any() & (any() % 4 ? any() | 0xffff0001 : ~0u), again;
        if (!qt_hppa_decode_(word, &insn))
            continue;
        CHECK(qt_hppa_encode_(&insn, &again) && again == word);
        insn.field[any() % 26] = (int32_t)any() >> any() % 32;
        if (qt_hppa_encode_(&insn, &again))
            CHECK(qt_hppa_decode_(again, &insn));
        return word;
    }
}

static void run_from_anywhere(qt_hppa_t *m, unsigned long statuses[])
{
    for (int i = 1; i < 32; i++) {
        if (i != HPPA_SP || any() % 8 == 0)
            m->gr[i] = any() % 4 ? any_address() : any() >> any() % 32;
        m->fr[i] = (uint64_t)any() << 32 | any();
    }
    m->fr[0] = (uint64_t)(any() & (any() % 8 ? ~31u : ~0u)) << 32;
    qt_hppa_jump_(m, any_address(), APART + any() % SIZE, any() % 2);
    qt_hppa_status_t status = qt_hppa_run_(m, any() % 100);
    if (status == QT_HPPA_AT_HOST_)
        qt_hppa_enter_(m, any() % 8);
    statuses[status]++;
    CHECK(m->gr[0] == 0);
}

static void one_machine(unsigned long statuses[])
{
    qt_hppa_t *m = qt_hppa_new_();
    qt_hppa_region_t *regions[REGIONS];
    uint8_t *memory[REGIONS], text[SIZE];
    for (unsigned i = 0; i < REGIONS; i++) {
        memory[i] = kinds[i] == QT_HPPA_HOST_ ? NULL : calloc(1, SIZE);
        CHECK((regions[i] = qt_hppa_map_(m, (1 + i) * APART, SIZE, kinds[i], memory[i])));
    }
    for (uint32_t at = 0; at < SIZE; at += 4) {
        uint32_t word = any() % 64 ? any_instruction() : any();
        for (int i = 0; i < 4; i++)
            text[at + i] = memory[0][at + i] = (uint8_t)(word >> (24 - 8 * i));
        qt_hppa_procedure_t procedure = {APART + at, APART + at + 96, any() % 3 * 64, any() % 32};
        CHECK(at % 128 || qt_hppa_describe_(m, procedure));
    }
    m->check = any() % 2, m->hpux = any() % 2, m->shared_stacks = any() % 2;
    m->watched_depth = any() % 3;
    m->stack = regions[REGIONS - 1];
    m->gr[HPPA_SP] = m->stack->base + 64;
    for (int i = 0; i < 1000; i++) {
        run_from_anywhere(m, statuses);
        if (i == 900)
            qt_hppa_unmap_(m, regions[REGIONS - 1]);
    }
    CHECK(memcmp(text, memory[0], SIZE) == 0);
    qt_hppa_free_(m);
    for (int i = 0; i < REGIONS; i++)
        free(memory[i]);
}

int main(int argc, char **argv)
{
    unsigned long statuses[QT_HPPA_NO_MEMORY_ + 1] = {0};
    CHECK(argc == 3);
    state = strtoull(argv[1], NULL, 0);
    for (long rounds = atol(argv[2]); rounds--;)
        one_machine(statuses);
    for (int status = 0; status < QT_HPPA_NO_MEMORY_; status++)
        CHECK(statuses[status] > 0); /* each way to stop was reached */
    return 0;
}
