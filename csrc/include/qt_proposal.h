/* Proposals: updates of several words that take effect together or not at all. One thread uses a
 * proposal at a time. A function that returns int gives 0 or an errno code. See docs/services.md.
 */
#ifndef QT_PROPOSAL_H
#define QT_PROPOSAL_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* While other threads may be using a slot, reach it only through these functions. */
uintptr_t qt_proposal_load(const uintptr_t *slot);
uintptr_t qt_proposal_exchange(uintptr_t *slot, uintptr_t value);

typedef struct qt_proposal qt_proposal_t;

/* Null if there is no memory. */
qt_proposal_t *qt_proposal_new(void);
void qt_proposal_free(qt_proposal_t *proposal);

/* A proposal reads its own writes, and the rest of what it reads was all true at one moment. EAGAIN
 * if that cannot be kept up, or ENOMEM. After either, every call on the proposal gives the same
 * until the commit, so checking that one is enough to write nothing wrong. `value` is then 0. */
int qt_proposal_read(qt_proposal_t *proposal, const uintptr_t *slot, uintptr_t *value);
int qt_proposal_write(qt_proposal_t *proposal, uintptr_t *slot, uintptr_t value);

/* Carries out the writes if every slot that was read still has that value. Otherwise it writes
 * nothing and gives EAGAIN. Either way the proposal is then as new. */
int qt_proposal_commit(qt_proposal_t *proposal);

/* Makes it as new, and writes nothing. */
void qt_proposal_clear(qt_proposal_t *proposal);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
