/* What the implementations of CRC-32C share. */
#ifndef QT_STACK_CRC32C_H
#define QT_STACK_CRC32C_H

#include "internal/tools.h"
#include "qt_guard.h"

/* Advances the bare shift register: the inversions before and after are the caller's. */
typedef uint32_t qt_crc_kernel_t(uint32_t state, const unsigned char *data, size_t length);

/* Sets up and returns the kernel for this CPU, or null if the CPU lacks the instructions. Called
 * once. Each CPU in this list defines it in its own crc32c_CPU.c. */
#if defined(__x86_64__) || defined(__aarch64__)
qt_crc_kernel_t *qt_crc_hardware_(void);
#else
#define qt_crc_hardware_() NULL
#endif

/* The checksum of all between two stack pointers, in either order. */
uint32_t qt_crc_between_(const qt_t *one, const qt_t *other);

/* The same, for a checksum that is to be kept. It first rewrites a word of each page: one that the
 * pool has lent, and that lies in a buffer not yet written, could still be zeroed by the kernel. */
uint32_t qt_crc_seal_(qt_t *one, qt_t *other);

#endif
