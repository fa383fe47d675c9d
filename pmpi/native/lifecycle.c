/* Nothing runs until MPI_Init does, so the library is inert in every other program. */
#include <errno.h>
#include <pthread.h>
#include <string.h>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "waiting.h"
#include "wrapper.h"

static THREAD_LOCAL int initialising;
static bool started;

struct instant { int64_t ticks, nanoseconds; };

/* Both clocks at once: the tightest of a few tries, in case one was preempted. */
static struct instant read_both_clocks(void) {
    struct instant best = {0, 0};
    int64_t tightest = INT64_MAX;
    for (int attempt = 0; attempt < 4; attempt++) {
        const int64_t before = now(), middle = nanoseconds(CLOCK_MONOTONIC), span = now() - before;
        if (span < tightest) tightest = span, best = (struct instant){before + span / 2, middle};
    }
    return best;
}

static struct instant before_init(void) {
#if defined(__x86_64__)
    unsigned a, b, c, d;
    if (!started) ticks.counter_is_steady = __get_cpuid(0x80000007, &a, &b, &c, &d) && d & 1u << 8;
#endif
    initialising++;
    return read_both_clocks();
}

static void start(struct instant earlier) {
    /* MPI_Init is long enough to calibrate the ticks against. */
    struct instant later;
    do later = read_both_clocks();
    while (later.nanoseconds - earlier.nanoseconds < 1000000);
    ticks.ticks_per_microsecond = (later.ticks - earlier.ticks) * 1e3 / (later.nanoseconds - earlier.nanoseconds);
    timing.polling_gap = microseconds(1);
    timing.long_stretch = microseconds(200);

    struct record *opened = open_record();
    relink(optional_calls);
    start_cooperating_if_asked();
    pthread_atfork(NULL, NULL, forget_lanes);

    later = read_both_clocks();
    ticks.origin = later.ticks;
    opened->ticks_per_second = ticks.ticks_per_microsecond * 1e6;
    opened->started_ns = later.nanoseconds;
    record = opened;
    claim_lane();
    sample_process(0);
    __atomic_thread_fence(__ATOMIC_RELEASE);
    memcpy(opened->magic, "MPIMUXRK", sizeof opened->magic);
}

static int after_init(int result, struct instant earlier) {
    if (--initialising || result || started) return result;
    const int saved_errno = errno;
    started = true;
    start(earlier);
    errno = saved_errno;
    return result;
}

static void finish(void) {
    if (!record) return;
    const int64_t time = now();
    settle(time, time - self.left);
    sample_process(time);
    record->flags |= FINISHED;
    record = NULL;
}

#define INIT(name, parameters, arguments)             \
    EXPORT int name parameters {                      \
        LOOK_UP_REAL(#name, parameters);              \
        const struct instant earlier = before_init(); \
        return after_init(real arguments, earlier);   \
    }
#define FINALIZE(name)                 \
    EXPORT int name(void) {            \
        LOOK_UP_REAL(#name, (void));   \
        finish();                      \
        return real();                 \
    }

INIT(MPI_Init, (word a, word b), (a, b))
INIT(PMPI_Init, (word a, word b), (a, b))
INIT(MPI_Init_thread, (word a, word b, word c, word d), (a, b, c, d))
INIT(PMPI_Init_thread, (word a, word b, word c, word d), (a, b, c, d))
FINALIZE(MPI_Finalize)
FINALIZE(PMPI_Finalize)
