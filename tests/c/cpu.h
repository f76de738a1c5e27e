/* What a test cannot say in C. tests/c/arch/ has one implementation for each CPU. */
#ifndef TESTS_CPU_H
#define TESTS_CPU_H

#include "qt.h"

/* Fills every callee-saved register with a value made from `seed`, calls function(argument), and
 * returns a mask of the registers that have changed. */
qt_word_t call_with_known_registers(void (*function)(void *), void *argument, qt_word_t seed);

/* The stack pointer of the caller, as the ABI wants it aligned at a call. */
qt_word_t caller_sp(void);

#endif
