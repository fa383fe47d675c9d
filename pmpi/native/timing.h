/* Splits each thread's time into computing and waiting. */
#pragma once
#include "clock.h"
#include "record.h"

/* The words of calls.txt, as flags. */
enum { WAITS = 0, STARTS = 1, POLLS = 2, RECEIVES = 4 };

struct thread {
    struct lane *lane;
    char *frame; /* The stack frame of the MPI call in progress, or null. */
    int64_t waited, entered, left;
    int behaviour;
    bool missed;    /* The last call was a poll that found nothing. */
    bool slept;
    bool must_tend; /* The idle hook ran, and left things to put away when the wait ends. */
};
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))
extern THREAD_LOCAL struct thread self;

struct timing {
    int64_t polling_gap;  /* A shorter gap after a fruitless poll is still waiting. */
    int64_t long_stretch; /* Only after a longer one is the kernel asked about the run queue. */
    bool threaded, rings_bell;
};
extern struct timing timing;

bool claim_lane(void);
void forget_lanes(void);
/* Charge the run-queue time since the last call to the `computed` ticks that just ended, or else to MPI. */
void settle(int64_t time, int64_t computed);
void sample_process(int64_t time);
/* In waiting.c. */
void end_wait(bool achieved);

#define PUBLISH(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELAXED)

/* False if this call is not to be counted. `frame` is the wrapper's stack frame. */
bool enter(char *frame, int behaviour);
void leave(int call, bool missed);
