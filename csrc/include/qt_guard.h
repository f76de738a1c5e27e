/* Checksums over parked stacks, which find a stray write before its victim runs again.
 * See docs/stacks.md. */
#ifndef QT_GUARD_H
#define QT_GUARD_H

#include "qt.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Extends `crc`, the CRC-32C of what came before or 0 at the start, by `length` more bytes.
 * Uses the CPU's CRC instructions if it has them. */
uint32_t qt_crc32c(uint32_t crc, const void *data, size_t length);

/* The same values from tables: what qt_crc32c falls back on. */
uint32_t qt_crc32c_portable(uint32_t crc, const void *data, size_t length);

/* A table of checksums. Any OS thread may use it at any time.
 *
 * A thread's id is the address of the variable that holds its sp while it is parked. Its live part
 * is all between that sp and its empty sp, whichever is the lower. */
typedef struct qtsa qtsa_t;

enum {
    QTSA_OK = 0,
    QTSA_CORRUPT = 1,  /* QTsa_check found a victim */
    QTSA_FULL = -1,    /* the table has max_threads threads already */
    QTSA_UNKNOWN = -2, /* the id is not in the table */
    QTSA_EXISTS = -3,  /* the id is in the table already */
    QTSA_INVALID = -4  /* a null table, id or sp_base */
};

/* Maps a table between guard pages; it never allocates again. On failure returns null with errno
 * ENOMEM, or EINVAL unless max_threads is from 1 to 2^31 - 1. */
qtsa_t *QTsa_init(long max_threads);

/* Null is ignored. */
void QTsa_free(qtsa_t *sas_base);

/* Adds a thread whose empty sp is `sp_base`, as QTsa_update(sas_base, sa_id, *sa_id) leaves it.
 * `real_id` is what QTsa_check calls it. */
int QTsa_create(qtsa_t *sas_base, qt_t **sa_id, void *real_id, qt_t *sp_base);

/* Records the checksum of a thread that has parked at `curr_sp`; call it in the helper. A null
 * `curr_sp` says that the thread is about to run, and checks leave it out until its next update.
 * That is needed only where one OS thread checks while another runs threads of the table. */
int QTsa_update(qtsa_t *sas_base, qt_t **sa_id, qt_t *curr_sp);

/* Verifies every thread but the running one, `sa_id`, which is null if the caller is not in the
 * table. Unless `victim` is null, *victim gets the real_id of a damaged thread, or else null. */
int QTsa_check(qtsa_t *sas_base, qt_t **sa_id, void **victim);

/* Removes a thread. Do it before its stack is freed. */
int QTsa_abort(qtsa_t *sas_base, qt_t **sa_id);

#ifdef __cplusplus
}
#endif

#endif
