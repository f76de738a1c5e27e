/* Threads that are held up in the kernel, or by it. These run natively. */
#include "threads/common.h"

#include "qt_proposal.h"
#include "qt_pshared.h"
#include "seccomp.h"
#include "threads/base.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>

/* A commit that stalls on a page fault, between its two writes. */

static uintptr_t first, unrelated = 5, *second;
static _Atomic int stage;

static void stall(int number)
{
    for (stage = number == SIGSEGV; stage != 2;)
        usleep(100);
    OK(mprotect(second, 1, PROT_READ | PROT_WRITE));
}

static void *commit_both(void *proposal)
{
    OK(qt_proposal_write(proposal, &first, 1) || qt_proposal_write(proposal, second, 1));
    OK(qt_proposal_commit(proposal));
    return NULL;
}

static void *see_both(void *proposal)
{
    uintptr_t value = 0;
    OK(proposal && qt_proposal_read(proposal, &first, &value));
    CHECK((proposal ? value : qt_proposal_load(&first)) == 1 && stage == 2);
    CHECK(qt_proposal_load(second) == 1);
    return NULL;
}

static void a_stalled_commit_holds_up_only_readers_of_its_slots(void)
{
    pthread_t threads[3];
    uintptr_t value;
    qt_proposal_t *proposal = qt_proposal_new();
    second = mmap(NULL, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    OK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = stall}, NULL));
    OK(pthread_create(&threads[0], NULL, commit_both, qt_proposal_new()));
    while (!stage)
        usleep(100);
    CHECK(qt_proposal_load(&unrelated) == 5);
    CHECK(qt_proposal_read(proposal, &unrelated, &value) == 0 && value == 5);
    OK(qt_proposal_commit(proposal));
    OK(pthread_create(&threads[1], NULL, see_both, NULL));
    OK(pthread_create(&threads[2], NULL, see_both, proposal));
    usleep(20000);
    stage = 2;
    for (int i = 0; i < 3; i++)
        OK(pthread_join(threads[i], NULL));
}

/* A long proposal that others overtake: each page of slots that it turns to lets in more writes. */

enum { PAGES = 16, SLOTS_PER_PAGE = 512, WRITES_PER_PAGE = 1000 };

static char *pages, *open_page;
static size_t page_size;
static volatile int turns, spoiled_turn;

static void turn_page(int number, siginfo_t *info, void *context)
{
    (void)number, (void)context;
    CHECK(++turns <= 2 * PAGES);
    for (int i = 0; i < WRITES_PER_PAGE; i++)
        qt_proposal_exchange(&unrelated, (uintptr_t)i);
    if (turns == spoiled_turn) /* it has checked this page already */
        qt_proposal_exchange((uintptr_t *)(void *)open_page, 1);
    OK(open_page && mprotect(open_page, page_size, PROT_NONE));
    open_page = pages + (size_t)((char *)info->si_addr - pages) / page_size * page_size;
    OK(mprotect(open_page, page_size, PROT_READ | PROT_WRITE));
}

static int commit_among_writes(void)
{
    uintptr_t value;
    qt_proposal_t *proposal = qt_proposal_new();
    pages = mmap(NULL, PAGES * page_size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    open_page = NULL;
    turns = 0;
    for (size_t page = 0; page < PAGES; page++)
        for (size_t i = 0; i < SLOTS_PER_PAGE; i++)
            OK(qt_proposal_read(proposal, (uintptr_t *)(void *)(pages + page * page_size) + i,
                                &value));
    for (int i = 0; i < PAGES * WRITES_PER_PAGE; i++)
        qt_proposal_exchange(&unrelated, (uintptr_t)i);
    OK(mprotect(pages, PAGES * page_size, PROT_NONE));
    return qt_proposal_commit(proposal);
}

static void a_long_proposal_catches_up_with_steady_writers(void)
{
    page_size = (size_t)getpagesize();
    struct sigaction action = {.sa_sigaction = turn_page, .sa_flags = SA_SIGINFO};
    OK(sigaction(SIGSEGV, &action, NULL));
    CHECK(commit_among_writes() == 0 && turns == PAGES);
    for (spoiled_turn = 2; spoiled_turn <= PAGES; spoiled_turn++)
        CHECK(commit_among_writes() == EAGAIN);
}

/* Waits for many shared words. */

enum { WORDS = 1000, FUTEX_WAITV = 449 };

static qt_pshared_sema_t semas[WORDS];
static qt_thread_t waiters[2 * WORDS];

static void *wait_on(void *sema)
{
    OK(qt_pshared_sema_wait(sema, QT_FOREVER));
    return NULL;
}

static void start_waiters(int words)
{
    for (int i = 0; i < 2 * words; i++)
        waiters[i] = spawn(wait_on, &semas[i / 2]);
    for (int i = 0; i < 2 * words; i++)
        asleep(waiters[i]);
}

static void release_waiters(int words)
{
    for (int i = 0; i < words; i++)
        OK(qt_pshared_sema_post(&semas[i], 2));
    for (int i = 0; i < 2 * words; i++)
        join(waiters[i]);
}

static long sleeps(void)
{
    struct rusage usage;
    OK(getrusage(RUSAGE_SELF, &usage));
    return usage.ru_nvcsw;
}

static void idle_waits_take_few_os_threads_and_seldom_wake(void)
{
    bool has_waitv = syscall(FUTEX_WAITV, NULL, 0, 0, NULL, 0) < 0 && errno == EINVAL;
    OK(qt_threads_set_concurrency(1));
    start_waiters(WORDS);
    size_t os_threads = qt_count_os_threads_();
    CHECK(os_threads <= (has_waitv ? 16 : WORDS + 8));
    usleep(100000);
    long before = sleeps();
    qt_time_t start = qt_time_now();
    usleep(500000);
    CHECK(sleeps() - before <= 20 + (long)os_threads * (1 + (qt_time_now() - start) / QT_SECOND));
    release_waiters(WORDS);
    while (qt_count_os_threads_() > 3)
        usleep(10000);
}

static void a_sandbox_may_take_futex_waitv_away(void)
{
    start_waiters(20);
    refuse_call(FUTEX_WAITV);
    CHECK(qt_pshared_sema_wait(&semas[20], qt_time_after(MILLISECOND)) == ETIMEDOUT);
    while (qt_count_os_threads_() < 20)
        nap();
    for (int i = 0; i < 100; i++)
        CHECK(qt_pshared_sema_wait(&semas[20], qt_time_after(100000)) == ETIMEDOUT);
    release_waiters(20);
}

/* A patrol would make up for a wake-up that nobody sent. Here the other side is a bare futex wait
 * on the stored layout, which is also what an older library does. */

typedef union {
    qt_pshared_mutex_t mutex;
    qt_pshared_cond_t cond;
    qt_pshared_sema_t sema;
    struct {
        _Atomic uint32_t rings, waiters;
        _Atomic uint64_t value;
    };
} stored_t;

static _Atomic int listener;

static void *await_ring(void *argument)
{
    stored_t *object = argument;
    uint32_t seen = object->rings;
    object->waiters++;
    listener = (int)syscall(SYS_gettid);
    OK(qt_futex_wait_shared_(&object->rings, seen, qt_time_after(10 * QT_SECOND)));
    CHECK(object->rings == seen + 1);
    return NULL;
}

static void each_release_rings_the_stored_futex(void)
{
    for (int kind = 0; kind < 4; kind++) {
        stored_t object = {.mutex = {{0}}};
        pthread_t thread;
        char buffer[512];
        listener = 0;
        OK(kind == 0 && qt_pshared_mutex_lock(&object.mutex, QT_FOREVER));
        OK(pthread_create(&thread, NULL, await_ring, &object));
        while (!listener || *qt_proc_field_(listener, 3, &buffer) != 'S')
            usleep(100);
        OK(kind == 0 && (qt_pshared_mutex_unlock(&object.mutex) || object.value));
        OK(kind == 1 && (qt_pshared_sema_post(&object.sema, 3) || object.value != 3));
        if (kind >= 2)
            (kind == 2 ? qt_pshared_cond_signal : qt_pshared_cond_broadcast)(&object.cond);
        OK(pthread_join(thread, NULL));
    }
}

static void a_post_whose_process_died_before_it_rang_is_found(void)
{
    start_waiters(1);
    ((stored_t *)&semas[0])->value = 2;
    join(waiters[0]), join(waiters[1]);
}

MAIN(TEST(a_stalled_commit_holds_up_only_readers_of_its_slots, 0),
     TEST(a_long_proposal_catches_up_with_steady_writers, 0),
     TEST(idle_waits_take_few_os_threads_and_seldom_wake, 0),
     TEST(a_sandbox_may_take_futex_waitv_away, 0), TEST(each_release_rings_the_stored_futex, 0),
     TEST(a_post_whose_process_died_before_it_rang_is_found, 0))
