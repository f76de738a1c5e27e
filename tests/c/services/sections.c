/* The continuation guard. */
#include "services/storm.h"

static void nothing(void)
{
}

static void storm_runs_each_job_once_and_outside(void)
{
    weather_storm(nothing);
}

static char trail[8];

static void note(qt_job_t *job)
{
    trail[strlen(trail)] = (char)('a' + (job - jobs));
}

static void relay_the_next(qt_job_t *job)
{
    OK(qt_section_avert(&section));
    OK(qt_section_relay(&section, job + 1));
    OK(qt_section_admit(&section));
    note(job);
}

static void jobs_wait_for_the_outermost_admit(void)
{
    jobs[0].function = jobs[1].function = jobs[3].function = note;
    jobs[2].function = relay_the_next;
    OK(qt_section_relay(&section, &jobs[0]));
    OK(qt_section_avert(&section) || qt_section_avert(&section));
    OK(qt_section_relay(&section, &jobs[2]) || qt_section_relay(&section, &jobs[1]));
    CHECK(qt_section_relay(&section, &jobs[1]) == EALREADY);
    OK(qt_section_admit(&section));
    OK(strcmp(trail, "a"));
    OK(qt_section_admit(&section));
    OK(strcmp(trail, "acbd"));
}

static void misuse_is_an_error(void)
{
    CHECK(qt_section_admit(&section) == EPERM);
    CHECK(qt_section_relay(&section, &jobs[0]) == EINVAL);
    for (int i = 0; i < 65535; i++)
        OK(qt_section_avert(&section));
    CHECK(qt_section_avert(&section) == EOVERFLOW);
}

static void *relay_all(void *unused)
{
    for (int i = 0; i < JOBS; i++) {
        jobs[i].function = work;
        OK(qt_section_relay(&section, &jobs[i]));
    }
    return unused;
}

static void a_relay_may_come_from_another_os_thread(void)
{
    pthread_t other;
    OK(pthread_create(&other, NULL, relay_all, NULL));
    for (bool done = false; !done;) {
        OK(qt_section_avert(&section));
        inside = 1;
        done = total == JOBS;
        qt_thread_yield();
        inside = 0;
        OK(qt_section_admit(&section));
    }
    OK(pthread_join(other, NULL));
}

MAIN(TEST(storm_runs_each_job_once_and_outside, 0), TEST(jobs_wait_for_the_outermost_admit, 0),
     TEST(misuse_is_an_error, 0), TEST(a_relay_may_come_from_another_os_thread, 2))
