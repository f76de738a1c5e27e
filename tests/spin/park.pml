/* Parking and waking, as in csrc/threads/task.h and park.c. One thread keeps waiting; two wakers, a
 * canceller and the sender of a signal race it.
 *
 * A thread that is never resumed shows as an invalid end state. Each of these removes a protection:
 *   -DNO_CLAIM        a waker tests and sets the park word in two steps
 *   -DNO_HELPER       the thread counts as having left before it is off its stack
 *   -DNO_HANDOVER     a waker that finds the thread still on its stack stores instead of swapping
 *   -DNO_RECHECK      the thread looks for a request before it arms, and not after
 *   -DNO_FENCE        its store of ARMED may stay in the CPU's buffer until after that look
 *   -DNO_CANCEL_LOCK  it forgets a cancellation while the canceller may still claim */
#define ARMED 1
#define CLAIMED 2
#define LEFT 4

byte park, wakes;
mtype = { WOKEN, CANCELLED, RESTART };
mtype outcome;
bool cancel, cancel_lock, signalled;
bool on_stack = true, queued;

inline make_runnable()
{
    d_step { assert(!on_stack && !queued); queued = true }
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

inline wake(why)
{
    d_step { outcome = why; wakes++; assert(wakes == 1) }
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

inline look()
{
    request = (signalled -> RESTART : (cancel -> CANCELLED : WOKEN))
}

inline wait()
{
#if defined(NO_RECHECK)
    look();
    park = ARMED;
#elif defined(NO_FENCE)
    if :: park = ARMED; look() :: look(); park = ARMED fi;
#else
    park = ARMED;
    look();
#endif
    if :: request != WOKEN -> claim(done) :: else -> done = false fi;
    if
    :: done -> outcome = request; wakes++; park = 0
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
    d_step { assert(park == 0 && wakes == 1); wakes = 0 }
    if
    :: outcome == CANCELLED ->
#ifdef NO_CANCEL_LOCK
       d_step { assert(cancel); cancel = false }
#else
       atomic { !cancel_lock -> assert(cancel); cancel = false }
#endif
       was_cancelled = true
    :: outcome == RESTART -> handled = handled || signalled; signalled = false
    :: else
    fi
}

/* It goes on until the cancellation and the signal, neither of which may be missed. One more wait
 * follows, which may last for good but must not be cancelled. */
active proctype thread()
{
    bool done, was_cancelled, handled;
    mtype request;
    do
    :: !was_cancelled || !handled -> wait()
    :: else -> break
    od;
    park = ARMED;
end_waiting:
    park == 0;
    assert(outcome != CANCELLED)
}

active [2] proctype waker()
{
    byte seen;
    bool done;
    claim(done);
    if :: done -> wake(WOKEN) :: else fi
}

active proctype canceller()
{
    byte seen;
    bool done;
    cancel_lock = true;
    cancel = true;
    claim(done);
    cancel_lock = false;
    if :: done -> wake(CANCELLED) :: else fi
}

active proctype sender()
{
    byte seen;
    bool done;
    signalled = true;
    claim(done);
    if :: done -> wake(RESTART) :: else fi
}
