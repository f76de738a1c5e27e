/* CRC-32C on SSE 4.2 and PCLMULQDQ.
 *
 * One crc32 can start each cycle but takes three, so it needs three independent streams. The
 * carry-less multiplier is a separate unit, and folds a fourth part of the block meanwhile:
 *
 *   | folded: rounds * FOLD | stream 0: rounds * STEP | stream 1 | stream 2 |
 *
 * A CRC is linear, so the block's is the sum of the parts', each multiplied by x to the power of
 * the number of bits that follow it. */
#include "stack/crc32c.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <nmmintrin.h>
#include <wmmintrin.h>

#define KERNEL QT_UNSANITIZED __attribute__((target("sse4.2,crc32,pclmul"))) static

enum { LANES = 4, FOLD = LANES * 16, STEP = 40, ROUND = FOLD + 3 * STEP };
enum { MIN_ROUNDS = 2, MAX_ROUNDS = 128 };

typedef uint64_t word_t __attribute__((aligned(1), may_alias));
typedef __m128i lane_t __attribute__((aligned(1), may_alias));

/* A factor that moves a value n bytes on is x^(8n - 33): multiplying reversed bits adds one to the
 * exponent, and the crc32 that reduces the product adds 32. */
static uint32_t past_steps[3 * MAX_ROUNDS + 1]; /* [n]: for n * STEP bytes */
static uint32_t fold_low, fold_high;            /* for the halves of a lane, and FOLD bytes */

KERNEL uint32_t serial(uint32_t state, const unsigned char *data, size_t length)
{
    uint64_t wide = state;
    for (; length >= 8; data += 8, length -= 8)
        wide = _mm_crc32_u64(wide, *(const word_t *)data);
    state = (uint32_t)wide;
    while (length--)
        state = _mm_crc32_u8(state, *data++);
    return state;
}

KERNEL uint64_t multiply(uint64_t state, uint32_t factor)
{
    return (uint64_t)_mm_cvtsi128_si64(
        _mm_clmulepi64_si128(_mm_cvtsi64_si128((long long)state), _mm_cvtsi64_si128(factor), 0));
}

KERNEL uint32_t block(uint32_t state, const unsigned char *data, size_t rounds)
{
    const __m128i factors = _mm_set_epi64x(fold_high, fold_low);
    const lane_t *folded = (const lane_t *)data;
    const word_t *stream = (const word_t *)(data + rounds * FOLD);
    const size_t apart = rounds * STEP / 8;
    uint64_t first = 0, second = 0, third = 0, head = 0;
    __m128i lanes[LANES] = {folded[0] ^ _mm_cvtsi64_si128(state), folded[1], folded[2], folded[3]};

    for (size_t left = rounds;;) {
#pragma GCC unroll 8
        for (int i = 0; i < STEP / 8; i++, stream++) {
            first = _mm_crc32_u64(first, stream[0]);
            second = _mm_crc32_u64(second, stream[apart]);
            third = _mm_crc32_u64(third, stream[2 * apart]);
        }
        if (--left == 0)
            break;
        folded += LANES;
#pragma GCC unroll 8
        for (int i = 0; i < LANES; i++)
            lanes[i] = _mm_clmulepi64_si128(lanes[i], factors, 0x00) ^ folded[i] ^
                       _mm_clmulepi64_si128(lanes[i], factors, 0x11);
    }
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i++)
        head = _mm_crc32_u64(_mm_crc32_u64(head, (uint64_t)lanes[i][0]), (uint64_t)lanes[i][1]);

    uint64_t moved = multiply(head, past_steps[3 * rounds]) ^
                     multiply(first, past_steps[2 * rounds]) ^ multiply(second, past_steps[rounds]);
    return (uint32_t)(_mm_crc32_u64(0, moved) ^ third);
}

KERNEL uint32_t parallel(uint32_t state, const unsigned char *data, size_t length)
{
    while (length >= MIN_ROUNDS * ROUND) {
        size_t rounds = length / ROUND < MAX_ROUNDS ? length / ROUND : MAX_ROUNDS;
        state = block(state, data, rounds);
        data += rounds * ROUND;
        length -= rounds * ROUND;
    }
    return serial(state, data, length);
}

qt_crc_kernel_t *qt_crc_hardware_(void)
{
    static const unsigned char zeros[FOLD];
    unsigned eax, ebx, ecx, edx;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !(ecx & bit_SSE4_2))
        return NULL;
    if (!(ecx & bit_PCLMUL))
        return serial;

    /* A state of 1 is x^31, the factor for 8 bytes, and each zero byte multiplies it by x^8. */
    fold_high = serial(1, zeros, FOLD - 8);
    fold_low = serial(1, zeros, FOLD);
    past_steps[1] = serial(1, zeros, STEP - 8);
    for (int n = 2; n <= 3 * MAX_ROUNDS; n++)
        past_steps[n] = serial(past_steps[n - 1], zeros, STEP);
    return parallel;
}
#endif
