/* How the pool's workers sleep and are woken, as in csrc/threads/pool.c. A thread is made runnable
 * from outside, and makes two more runnable on its own worker. Each keeps its worker until all have
 * run, so all three workers are needed. There is no monitor, whose tick would hide a lost wake-up.
 *
 * A thread that never runs shows as an invalid end state. Each of these removes a protection:
 *   -DNO_RECHECK     a searcher goes to sleep without a last look at the queues
 *   -DLOOK_FIRST     it takes that look while it still counts as a searcher
 *   -DNO_RELAY       a searcher that has found work wakes nobody for the rest
 *   -DNOTIFY_FIRST   a waker looks for searchers before it queues its thread */
#define WORKERS 3

byte inbox, queue[WORKERS];
byte searching = 1, awake = 1, ran; /* worker 0 has just run out of work */
bool world, asleep[WORKERS] = { false, true, true };

#define QUEUED (queue[0] + queue[1] + queue[2])

inline lock_world()
{
    atomic { !world -> world = true }
}

inline notify()
{
    if
    :: awake < WORKERS ->
       if
       :: searching == 0 ->
          lock_world();
          if
          :: awake < WORKERS && searching == 0 ->
             searching++;
             awake++;
             if
             :: asleep[0] -> asleep[0] = false
             :: asleep[1] -> asleep[1] = false
             :: asleep[2] -> asleep[2] = false
             fi
          :: else
          fi;
          world = false
       :: else
       fi
    :: else
    fi
}

inline make_runnable(place)
{
#ifdef NOTIFY_FIRST
    notify();
    place++
#else
    place++;
    notify()
#endif
}

/* One queue at a time, as each has its own lock. */
inline look()
{
    found = inbox > 0;
    found = found || queue[0] > 0;
    found = found || queue[1] > 0;
    found = found || queue[2] > 0
}

inline steal(victim)
{
    d_step { queue[victim] > 0 -> queue[victim]--; queue[_pid]++; found = true }
}

inline run_threads()
{
    do
    :: d_step { inbox > 0 -> queue[_pid] = queue[_pid] + inbox; inbox = 0 }
       if :: queue[_pid] > 1 -> notify() :: else fi
    :: d_step { inbox == 0 && queue[_pid] > 0 -> queue[_pid]--; ran++; found = ran == 1 }
       if :: found -> make_runnable(queue[_pid]); make_runnable(queue[_pid]) :: else fi;
       ran == 3
    :: inbox == 0 && queue[_pid] == 0 -> break
    od
}

active [WORKERS] proctype worker()
{
    bool found;
end_asleep:
    !asleep[_pid];
search:
    if
    :: inbox > 0 -> found = true
    :: steal((_pid + 1) % WORKERS)
    :: steal((_pid + 2) % WORKERS)
    :: found = false /* it may give up at any time, having missed what came meanwhile */
    fi;
    if
    :: found ->
       searching--;
#ifndef NO_RELAY
       if :: QUEUED > (inbox == 0 && queue[_pid] > 0 -> 1 : 0) -> notify() :: else fi;
#endif
       run_threads();
       searching++;
       goto search
    :: else
    fi;

    lock_world();
#ifdef LOOK_FIRST
    look();
#endif
    awake--;
    searching--;
#if !defined(NO_RECHECK) && !defined(LOOK_FIRST)
    look();
#endif
    if :: found -> searching++; awake++ :: else -> asleep[_pid] = true fi;
    world = false;
    goto end_asleep
}

active proctype outsider()
{
    make_runnable(inbox);
    ran == 3
}
