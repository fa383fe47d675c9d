#include "timing.h"

#include <errno.h>
#include <pthread.h>
#include <sys/resource.h>

#include "bell.h"
#include "contention.h"

struct clock ticks;
struct timing timing;
THREAD_LOCAL struct thread self;

static uint32_t lanes_taken;
static pthread_key_t thread_exit;
static bool thread_exit_is_watched;
static THREAD_LOCAL int64_t settled_at;

static void release_lane(void *bit) {
    close_run_queue();
    close_bell();
    self.lane = 0;
    __atomic_fetch_and(&lanes_taken, ~(uint32_t)(uintptr_t)bit, __ATOMIC_RELEASE);
}

bool claim_lane(void) {
    struct record *const shared = record;
    if (!shared || __atomic_load_n(&lanes_taken, __ATOMIC_RELAXED) == UINT32_MAX) return false;
    for (int index = 0; index < LANES; index++) {
        const uint32_t bit = 1u << index;
        if (__atomic_fetch_or(&lanes_taken, bit, __ATOMIC_ACQUIRE) & bit) continue;
        const int saved_errno = errno;
        /* MPI_Init claims the first lane, before any other thread may call MPI. */
        if (index) timing.threaded = true;
        else if (!thread_exit_is_watched) thread_exit_is_watched = !pthread_key_create(&thread_exit, release_lane);
        if (thread_exit_is_watched) pthread_setspecific(thread_exit, (void *)(uintptr_t)bit);
        self.lane = &shared->lanes[index];
        self.waited = self.lane->waiting / 2;
        self.left = settled_at = now();
        open_run_queue();
        errno = saved_errno;
        return true;
    }
    return false;
}

void forget_lanes(void) {
    record = 0;
    self = (struct thread){0};
}

void sample_process(int64_t time) {
    static int64_t cpu_at_start = -1;
    struct record *const shared = record;
    struct rusage used;
    if (!shared || getrusage(RUSAGE_SELF, &used)) return;
    const int64_t cpu = (used.ru_utime.tv_sec + used.ru_stime.tv_sec) * 1000000000LL +
                        (used.ru_utime.tv_usec + used.ru_stime.tv_usec) * 1000LL;
    PUBLISH(shared->peak_memory_bytes, used.ru_maxrss * 1024LL);
    if (cpu_at_start < 0) cpu_at_start = cpu;
    PUBLISH(shared->cpu_ns, cpu - cpu_at_start);
    PUBLISH(shared->cpu_at, time);
    PUBLISH(shared->origin_ns, nanoseconds(CLOCK_MONOTONIC) - (int64_t)(now() * 1e3 / ticks.ticks_per_microsecond));
}

void settle(int64_t time, int64_t computed) {
    struct record *const shared = record;
    struct lane *const lane = self.lane;
    if (!shared || !lane) return;
    const int saved_errno = errno;
    const int64_t queued = newly_queued(time, time - settled_at);
    settled_at = time;
    self.slept = false;
    PUBLISH(lane->last_event, time);
    PUBLISH(lane->queued, lane->queued + queued);
    PUBLISH(lane->queued_computing, lane->queued_computing + (queued < computed ? queued : computed));
    if (time - shared->cpu_at > microseconds(20000)) sample_process(time);
    errno = saved_errno;
}

bool enter(char *frame, int behaviour) {
    /* A deeper frame means that MPI is calling itself. A flag would stick if an error handler jumped out. */
    if (frame < self.frame || !record || (!self.lane && !claim_lane())) return false;
    const int64_t time = now(), gap = time - self.left;
    self.entered = time;
    if (self.missed) {
        if (gap < timing.polling_gap) self.entered = self.left;
        else if (self.must_tend) end_wait(false);
    }
    self.frame = frame;
    self.behaviour = behaviour;
    PUBLISH(self.lane->waiting, (self.waited - self.entered) * 2 + 1);
    if (__builtin_expect(gap > timing.long_stretch, 0)) settle(time, gap);
    return true;
}

void leave(int call, bool missed) {
    struct record *const shared = record;
    struct lane *const lane = self.lane;
    self.frame = 0;
    if (!shared || !lane) return;
    if (!missed && (self.must_tend || timing.rings_bell)) end_wait(true);
    const int64_t time = now(), spent = time - self.entered;
    self.left = time;
    self.missed = missed;
    self.waited += spent;
    PUBLISH(lane->waiting, self.waited * 2);
    PUBLISH(lane->last_event, time);
    PUBLISH(lane->progress, lane->progress + !missed);
    if (timing.threaded) {
        __atomic_fetch_add(&shared->calls[call].count, 1, __ATOMIC_RELAXED);
        __atomic_fetch_add(&shared->calls[call].ticks, spent, __ATOMIC_RELAXED);
    } else {
        shared->calls[call].count++;
        shared->calls[call].ticks += spent;
    }
    /* Also once in each 2^22 ticks, for a rank that makes nothing but short calls. */
    if (__builtin_expect(self.slept || spent > timing.long_stretch || (time ^ self.entered) >> 22, 0)) settle(time, 0);
}
