/* CRC-32C on the CRC32 instructions of AArch64, which ARMv8.0 leaves optional. */
#include "stack/crc32c.h"

#ifdef __aarch64__
#include <sys/auxv.h>

typedef uint64_t word_t __attribute__((aligned(1), may_alias));

/* In assembly, since GCC and Clang share no way to enable the intrinsics for one function. */
#define STEP(instruction, state, value) \
    __asm__(".arch_extension crc\n\t" instruction : "+r"(state) : "r"(value))

QT_UNSANITIZED static uint32_t serial(uint32_t state, const unsigned char *data, size_t length)
{
#pragma GCC unroll 4
    for (; length >= 8; data += 8, length -= 8)
        STEP("crc32cx %w0, %w0, %x1", state, *(const word_t *)data);
    while (length--)
        STEP("crc32cb %w0, %w0, %w1", state, *data++);
    return state;
}

qt_crc_kernel_t *qt_crc_hardware_(void)
{
    /* On a big-endian CPU a word's bytes would enter in the wrong order. */
    int usable = getauxval(AT_HWCAP) & HWCAP_CRC32 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
    return usable ? serial : NULL;
}
#endif
