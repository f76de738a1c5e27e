/* Prints what each kind of arithmetic gives that GCC leaves to a function on PA-RISC. The simulator
 * must print the same as qemu, where those functions are libgcc's. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#define COUNT(array) (sizeof array / sizeof *array)

static volatile int64_t integers[] = {
    0,        1, -1, 3, -7, 12, 1000003, INT32_MAX, INT32_MIN, UINT32_MAX - 5, 0x123456789abcdef,
    INT64_MIN};
static volatile double reals[] = {0, -1.5, 4, __builtin_inf(), __builtin_nan("")};

static void show(uint64_t value)
{
    for (int shift = 60; shift >= 0; shift -= 4)
        putchar("0123456789abcdef"[value >> shift & 15]);
    putchar(' ');
}

/* Rounds to single precision, since a quotient's last bits depend on the method. */
static void show_real(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    show(value != value ? 1 : value == 0 ? 0 : bits);
}

static void of_one(int64_t wide)
{
    uint32_t word = (uint32_t)wide;
    show(__builtin_popcount(word)), show(__builtin_popcountll(wide));
    show(__builtin_parity(word)), show(__builtin_parityll(wide));
    show(__builtin_ffs(word)), show(__builtin_ffsll(wide));
    show(__builtin_clrsb(word)), show(__builtin_clrsbll(wide));
    show(__builtin_bswap32(word)), show(__builtin_bswap64(wide));
    show(word / 3), show(word / 10), show((int32_t)word / 7), show((int32_t)word / 12);
    if (word) {
        show(__builtin_clz(word)), show(__builtin_clzll(wide));
        show(__builtin_ctz(word)), show(__builtin_ctzll(wide));
    }
    show_real((float)wide), show_real((float)(uint64_t)wide), show_real((double)word);
    show((uint64_t)(double)word), show((uint32_t)(float)(word / 2));
    for (unsigned i = 0; i < COUNT(reals); i++)
        show_real(__builtin_powi(reals[i], word % 9 - 4)),
            show_real(__builtin_powif(reals[i], word % 5));
}

static void of_two(int64_t a, int64_t b)
{
    show((uint64_t)a * b), show((uint32_t)a * (uint32_t)b);
    show((uint64_t)a << (b & 63)), show(a >> (b & 63)), show((uint64_t)a >> (b & 63));
    if (b)
        show((uint64_t)a / b), show((uint64_t)a % b);
    if (b && b != -1)
        show(a / b), show(a % b);
    if ((int32_t)b)
        show((uint32_t)a / (uint32_t)b), show((uint32_t)a % (uint32_t)b);
    if ((int32_t)b && (int32_t)b != -1)
        show((int32_t)a / (int32_t)b), show((int32_t)a % (int32_t)b);
}

static void complex_of_four(double a, double b, double c, double d)
{
    double _Complex left = __builtin_complex(a, b), right = __builtin_complex(c, d);
    float _Complex narrow_left = left, narrow_right = right;
    double _Complex results[] = {left * right, left / right, narrow_left * narrow_right,
                                 narrow_left / narrow_right};
    for (unsigned i = 0; i < COUNT(results); i++)
        show_real(__real__ results[i]), show_real(__imag__ results[i]);
}

int main(void)
{
    for (unsigned i = 0; i < COUNT(integers); i++) {
        of_one(integers[i]), puts("one");
        for (unsigned j = 0; j < COUNT(integers); j++)
            of_two(integers[i], integers[j]), puts("two");
    }
    for (unsigned a = 0; a < COUNT(reals); a++)
        for (unsigned b = 0; b < COUNT(reals); b++)
            for (unsigned c = 0; c < COUNT(reals); c++)
                for (unsigned d = 0; d < COUNT(reals); d++)
                    complex_of_four(reals[a], reals[b], reals[c], reals[d]), puts("complex");
    return 0;
}
