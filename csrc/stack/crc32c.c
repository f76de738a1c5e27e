/* CRC-32C (Castagnoli): the portable kernel, and the choice of kernel. */
#include "stack/crc32c.h"

#include <pthread.h>

#define POLYNOMIAL 0x82f63b78u /* bit-reversed */

static pthread_once_t once = PTHREAD_ONCE_INIT;
static qt_crc_kernel_t *best;
static uint32_t table[8][256]; /* table[n][b]: the state after byte b and n zero bytes */

/* Eight bytes a step. It loads single bytes, so byte order and alignment do not matter. */
QT_UNSANITIZED static uint32_t by_table(uint32_t state, const unsigned char *data, size_t length)
{
    for (; length >= 8; data += 8, length -= 8)
        state = table[7][data[0] ^ (state & 0xff)] ^ table[6][data[1] ^ (state >> 8 & 0xff)] ^
                table[5][data[2] ^ (state >> 16 & 0xff)] ^ table[4][data[3] ^ state >> 24] ^
                table[3][data[4]] ^ table[2][data[5]] ^ table[1][data[6]] ^ table[0][data[7]];
    while (length--)
        state = table[0][*data++ ^ (state & 0xff)] ^ state >> 8;
    return state;
}

static void set_up(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t state = byte;
        for (int zeros = 0; zeros < 8; zeros++) {
            for (int bit = 0; bit < 8; bit++)
                state = state >> 1 ^ (state & 1 ? POLYNOMIAL : 0);
            table[zeros][byte] = state;
        }
    }
    best = qt_crc_hardware_();
    if (!best)
        best = by_table;
}

uint32_t qt_crc32c(uint32_t crc, const void *data, size_t length)
{
    pthread_once(&once, set_up);
    return ~best(~crc, data, length);
}

uint32_t qt_crc32c_portable(uint32_t crc, const void *data, size_t length)
{
    pthread_once(&once, set_up);
    return ~by_table(~crc, data, length);
}

uint32_t qt_crc_between_(const qt_t *one, const qt_t *other)
{
    uintptr_t a = (uintptr_t)one, b = (uintptr_t)other;
    uint32_t crc = a < b ? qt_crc32c(0, one, b - a) : qt_crc32c(0, other, a - b);
    QT_VALGRIND_DEFINE(&crc, sizeof crc); /* frames have holes that nothing has written */
    return crc;
}

QT_UNSANITIZED uint32_t qt_crc_seal_(qt_t *one, qt_t *other)
{
    enum { PAGE = 4096 }; /* the least */
    uintptr_t low = (uintptr_t)(one < other ? one : other);
    uintptr_t high = (uintptr_t)(one < other ? other : one);
    QT_VALGRIND_MUTE();
    for (uintptr_t page = (low | (PAGE - 1)) + 1; page + PAGE <= high; page += PAGE)
        __atomic_fetch_or((volatile uint32_t *)page, 0, __ATOMIC_RELAXED);
    QT_VALGRIND_UNMUTE();
    return qt_crc_between_(one, other);
}
