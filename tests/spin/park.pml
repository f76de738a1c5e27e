/* Parking and waking, as in csrc/threads/task.h and park.c, with the courier of
 * csrc/services/signals.c. One thread keeps waiting; two wakers, a canceller and a courier race it.
 *
 * A thread that is never resumed shows as an invalid end state. Each of these removes a protection:
 *   -DNO_CLAIM     a waker tests and sets the park word in two steps
 *   -DNO_HELPER    the thread counts as having left before it is off its stack
 *   -DNO_HANDOVER  a waker that finds the thread still on its stack stores instead of swapping
 *   -DNO_RECHECK   the thread looks for a cancellation before it arms, and not after */
#define ARMED 1
#define CLAIMED 2
#define LEFT 4

byte park, wakes;
bool cancel, cancel_lock, cancelled_outcome;
bool on_stack = true, queued, in_handler;

inline make_runnable()
{
    d_step { assert(!on_stack && !queued && !in_handler); queued = true }
}

inline claim(won)
{
#ifdef NO_CLAIM
    won = (park & ARMED) != 0;
    if :: won -> park = (park & LEFT) | CLAIMED :: else fi
#else
    d_step {
        won = (park & ARMED) != 0;
        if :: won -> park = (park & LEFT) | CLAIMED :: else fi
    }
#endif
}

inline wake(outcome)
{
    d_step { cancelled_outcome = outcome; wakes++; assert(wakes == 1) }
    seen = park;
    atomic {
#ifdef NO_HANDOVER
        done = seen == CLAIMED;
#else
        done = seen == CLAIMED && park == CLAIMED;
#endif
        if :: done -> park = 0 :: else fi
    }
    if :: !done -> park = 0; make_runnable() :: else fi
}

inline leave_or_requeue()
{
    d_step { done = park != 0; if :: done -> park = park | LEFT :: else fi }
    if :: !done -> make_runnable() :: else fi
}

inline wait()
{
#ifdef NO_RECHECK
    done = cancel;
    park = ARMED;
#else
    park = ARMED;
    done = cancel;
#endif
    if :: done -> claim(done) :: else fi;
    if
    :: done -> cancelled_outcome = true; wakes++; park = 0
    :: else ->
#ifdef NO_HELPER
       d_step { done = park != 0; if :: done -> park = park | LEFT :: else fi }
       on_stack = false;
       if :: !done -> make_runnable() :: else fi;
#else
       on_stack = false; /* from here on this is the helper, on the successor's stack */
       leave_or_requeue();
#endif
       atomic { queued -> queued = false; on_stack = true }
    fi;
    d_step { assert(park == 0 && wakes == 1 && !in_handler); wakes = 0 }
    if
    :: cancelled_outcome ->
       atomic { !cancel_lock -> assert(cancel); cancel = false }
       was_cancelled = true
    :: else
    fi
}

/* It goes on until the cancellation, which must never be missed. */
active proctype thread()
{
    bool done, was_cancelled;
    do
    :: !was_cancelled -> wait()
    :: else -> break
    od
}

active [2] proctype waker()
{
    byte seen;
    bool done;
    claim(done);
    if :: done -> wake(false) :: else fi
}

active proctype canceller()
{
    byte seen;
    bool done;
    cancel_lock = true;
    cancel = true;
    claim(done);
    cancel_lock = false;
    if :: done -> wake(true) :: else fi
}

active proctype courier()
{
    bool done;
    d_step { done = park == (ARMED | LEFT); if :: done -> park = ARMED :: else fi }
    if
    :: done ->
       d_step { assert(!on_stack && !queued); in_handler = true }
       in_handler = false;
       leave_or_requeue()
    :: else
    fi
}
