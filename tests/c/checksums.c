/* CRC-32C against its definition, and the QTsa_* table. */
#include "check.h"
#include "qt_guard.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

static uint32_t bit_by_bit(uint32_t crc, unsigned char byte)
{
    crc = ~crc ^ byte;
    for (int bit = 0; bit < 8; bit++)
        crc = crc & 1 ? crc >> 1 ^ 0x82f63b78 : crc >> 1;
    return ~crc;
}

static void test_every_kernel_matches_the_definition(void)
{
    static unsigned char data[70000];
    uint32_t random = 1;
    for (size_t i = 0; i < sizeof data; i++)
        data[i] = (unsigned char)((random = random * 1664525 + 1013904223) >> 24);

    CHECK(qt_crc32c(0, "123456789", 9) == 0xe3069283 && qt_crc32c(7, NULL, 0) == 7);
    for (size_t start = 0; start < 8; start += 3) {
        uint32_t expected = random;
        for (size_t length = 0; start + length < sizeof data; length++) {
            if (length < 800 || length % (length < 25000 ? 181 : 7919) == 0) {
                CHECK(qt_crc32c(random, data + start, length) == expected);
                CHECK(qt_crc32c_portable(random, data + start, length) == expected);
            }
            expected = bit_by_bit(expected, data[start + length]);
        }
    }
}

static void test_errors_are_codes(void)
{
    qt_t memory[8] = {{0}}, *one = memory, *two = memory;
    void *victim = &victim;
    CHECK(!QTsa_init(0) && errno == EINVAL && !QTsa_init(-1));
    qtsa_t *table = QTsa_init(1);
    CHECK(QTsa_create(table, &one, NULL, memory + 8) == QTSA_OK);
    CHECK(QTsa_create(table, &one, NULL, memory + 8) == QTSA_EXISTS);
    CHECK(QTsa_create(table, &two, NULL, memory + 8) == QTSA_FULL);
    CHECK(QTsa_update(table, &two, two) == QTSA_UNKNOWN);
    CHECK(QTsa_check(table, &two, &victim) == QTSA_UNKNOWN && victim == NULL);
    CHECK(QTsa_abort(table, &two) == QTSA_UNKNOWN);
    CHECK(QTsa_create(table, NULL, NULL, memory) == QTSA_INVALID);
    CHECK(QTsa_create(table, &two, NULL, NULL) == QTSA_INVALID);
    CHECK(QTsa_update(NULL, &one, one) == QTSA_INVALID && QTsa_abort(NULL, &one) == QTSA_INVALID);
    CHECK(QTsa_check(NULL, NULL, NULL) == QTSA_INVALID);
    CHECK(QTsa_abort(table, &one) == QTSA_OK && QTsa_abort(table, &one) == QTSA_UNKNOWN);
    CHECK(QTsa_create(table, &two, NULL, memory + 8) == QTSA_OK);
    QTsa_free(table);
    QTsa_free(NULL);
}

static void test_every_live_bit_counts_and_no_other(int grows_up)
{
    static qt_t memory[512];
    qt_t *sp = memory + 400;
    qtsa_t *table = QTsa_init(4);
    CHECK(QTsa_create(table, &sp, memory, grows_up ? memory : memory + 512) == QTSA_OK);
    for (int bit = 0; bit < 512 * 8; bit++) {
        void *victim;
        int live = (bit / 8 < 400) == grows_up;
        memory[bit / 8].opaque ^= (char)(1 << bit % 8);
        CHECK(QTsa_check(table, NULL, &victim) == (live ? QTSA_CORRUPT : QTSA_OK));
        CHECK(victim == (live ? memory : NULL));
        CHECK(QTsa_check(table, &sp, NULL) == QTSA_OK);
        memory[bit / 8].opaque ^= (char)(1 << bit % 8);
    }
    QTsa_free(table);
}

/* Real threads, guarded as the thesis does it: an update in the helper, a check after the switch.
 */

static qtsa_t *shared;
static storage_t storage[2];
static qt_t *main_sp, *thread_sp[2];
static volatile int *local_of[2];

static void *save_and_update(qt_t *old, void *id, void *unused)
{
    CHECK(QTsa_update(shared, id, old) == QTSA_OK);
    return save_sp(old, id, unused);
}

static void count_up(void *u, void *t, qt_userf_t *userf)
{
    volatile int count = 0;
    (void)userf;
    *(volatile int **)u = &count;
    for (;; count++) {
        CHECK(QTsa_check(shared, t, NULL) == QTSA_OK);
        QT_BLOCK(save_and_update, t, NULL, main_sp);
    }
}

static void test_stray_write_names_its_victim(void)
{
    void *victim;
    for (int i = 0; i < 2; i++) {
        thread_sp[i] = QT_ARGS(empty_sp(&storage[i]), &local_of[i], &thread_sp[i], 0, count_up);
        CHECK(QTsa_create(shared, &thread_sp[i], &storage[i], empty_sp(&storage[i])) == QTSA_OK);
    }
    for (int i = 0; i < 6; i++)
        QT_BLOCK(save_sp, &main_sp, NULL, thread_sp[i % 2]);
    CHECK(QTsa_check(shared, NULL, &victim) == QTSA_OK);
    CHECK(holds(&storage[1], local_of[1]));
    *local_of[1] = 99;
    CHECK(QTsa_check(shared, NULL, &victim) == QTSA_CORRUPT && victim == &storage[1]);
    for (int i = 0; i < 2; i++) {
        CHECK(QTsa_abort(shared, &thread_sp[i]) == QTSA_OK);
        qt_discard(thread_sp[i]);
    }
}

enum { WORKERS = 4, EACH = 16 };

static void *churn(void *unused)
{
    qt_t memory[EACH][32] = {{{0}}}, *sp[EACH];
    for (int round = 0; round < 50; round++) {
        for (int i = 0; i < EACH; i++) {
            sp[i] = memory[i];
            CHECK(QTsa_create(shared, &sp[i], NULL, memory[i] + 32) == QTSA_OK);
        }
        for (int i = 0; i < EACH; i++) {
            int next = (i * 5 + round) % EACH;
            CHECK(QTsa_update(shared, &sp[next], NULL) == QTSA_OK);
            memory[next][round % 32].opaque++;
            CHECK(QTsa_check(shared, NULL, NULL) == QTSA_OK);
            CHECK(QTsa_update(shared, &sp[next], sp[next]) == QTSA_OK);
            CHECK(QTsa_abort(shared, &sp[next]) == QTSA_OK);
        }
    }
    return unused;
}

static void test_os_threads_share_a_table(void)
{
    pthread_t threads[WORKERS];
    for (int i = 0; i < WORKERS; i++)
        CHECK(pthread_create(&threads[i], NULL, churn, NULL) == 0);
    for (int i = 0; i < WORKERS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

int main(void)
{
    test_every_kernel_matches_the_definition();
    test_errors_are_codes();
    test_every_live_bit_counts_and_no_other(0);
    test_every_live_bit_counts_and_no_other(1);
    CHECK((shared = QTsa_init(WORKERS * EACH)));
    test_stray_write_names_its_victim();
    test_os_threads_share_a_table();
    QTsa_free(shared);
    return 0;
}
