/* Cooperative waiting. An MPI waits by going round its progress loop. We hook the point where a round has found
 * nothing, and sleep there if another task wants the core. The MPI's own code and arithmetic are untouched. */
#include "waiting.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "bell.h"
#include "contention.h"
#include "linking.h"
#include "timing.h"

enum {
    /* Idle rounds between asking for the bell and sleeping: a round that is under way may already have missed a message. */
    ROUNDS_BEFORE_SLEEP = 2,
    /* A poll must return at once. Only a program that does nothing but poll is made to sleep in one. */
    ROUNDS_THAT_MAKE_A_POLLING_LOOP = 32,
    /* Every sleep is timed, so a wake-up that is lost, or a network that has no descriptor, only costs time. */
    SHORTEST_SLEEP_US = 200,
    LONGEST_SLEEP_US = 2000,
    /* A longer round was work, such as a reduction or a copy. */
    LONGEST_IDLE_ROUND_US = 50,
    MAX_DESCRIPTORS = 255,
};

static THREAD_LOCAL struct {
    int64_t began, last_round, next_settle;
    int rounds, rounds_listening, bell;
    bool listening, slept;
    /* What the progress loop last polled, and room for the bell. */
    int descriptor_count;
    struct pollfd descriptors[MAX_DESCRIPTORS + 1];
} waiter;

static bool yields_for_us_alone, mpi_yields;
static unsigned (*real_ucp_worker_progress)(void *);

static bool inside_mpi(void) { return self.frame && self.lane; }

static void stop_waiting_for_bell(bool it_rang) {
    if (waiter.listening) stop_listening(it_rang);
    waiter.listening = false;
}

void end_wait(bool achieved) {
    const int saved_errno = errno;
    stop_waiting_for_bell(false);
    if (achieved) ring_bell();
    if (waiter.slept) settle(now(), 0);
    self.must_tend = waiter.slept = false;
    errno = saved_errno;
}

static int knob(const char *name, int fallback) { const char *v = getenv(name); return v ? atoi(v) : fallback; }
static int K_SLICE, K_MIN, K_SPIN;
static void set_slice(uint64_t ns) {
    struct { uint32_t size, policy; uint64_t flags; int32_t nice; uint32_t priority; uint64_t runtime, deadline, period; } a = {.size = 48, .runtime = ns};
    syscall(314, 0, &a, 0);
}

static void sleep_until_woken(int64_t time) {
    double timeout_us = (time - waiter.began) / ticks.ticks_per_microsecond / 2;
    if (timeout_us < K_MIN) timeout_us = K_MIN;
    if (timeout_us > LONGEST_SLEEP_US) timeout_us = LONGEST_SLEEP_US;
    const struct timespec timeout = {.tv_nsec = (long)(timeout_us * 1000)};
    struct pollfd *const bell = &waiter.descriptors[waiter.descriptor_count];
    *bell = (struct pollfd){.fd = waiter.bell, .events = POLLIN};
    if (K_SLICE) set_slice(100000);
    ppoll(waiter.descriptors, waiter.descriptor_count + 1, &timeout, NULL);
    if (K_SLICE == 1) set_slice(0);
    stop_waiting_for_bell(bell->revents);
    /* The loop may poll its descriptors only now and then; until it does, they would wake us at once. */
    for (int index = 0; index < waiter.descriptor_count; index++)
        if (waiter.descriptors[index].revents) waiter.descriptor_count = 0;
    waiter.slept = true;
}

/* One round of the progress loop found nothing. True if we slept. */
static bool idle_round(void) {
    if (self.behaviour == STARTS) return false;
    const int saved_errno = errno;
    int64_t time = now(), idle = time - waiter.last_round;
    if (!self.must_tend) {
        self.must_tend = true;
        waiter.began = time;
        waiter.rounds = idle = 0;
        ring_bell(); /* This call may have sent what another rank sleeps for. */
    }
    if (idle > microseconds(LONGEST_IDLE_ROUND_US)) idle = 0;
    if (time > waiter.next_settle) {
        settle(time, 0);
        waiter.next_settle = time + microseconds(2000);
    }
    bool slept = false;
    if (self.behaviour == POLLS && waiter.rounds < ROUNDS_THAT_MAKE_A_POLLING_LOOP) {
        waiter.rounds++;
    } else if (!waiter.listening) {
        if (time - waiter.began >= microseconds(K_SPIN) && core_is_wanted(time)) {
            waiter.listening = true;
            waiter.rounds_listening = 0;
            waiter.bell = listen_for_bell();
        }
    } else if (++waiter.rounds_listening >= ROUNDS_BEFORE_SLEEP) {
        sleep_until_woken(time);
        slept = true;
        idle -= time;
        idle += time = now();
    }
    waiter.last_round = time;
    PUBLISH(self.lane->yielding, self.lane->yielding + idle);
    errno = saved_errno;
    return slept;
}

static int hooked_sched_yield(void) {
    if (!inside_mpi()) return sched_yield();
    mpi_yields = true;
    return idle_round() || yields_for_us_alone ? 0 : sched_yield();
}

/* MPICH 4 never yields, so its idle rounds show only as fruitless calls into UCX. */
static unsigned hooked_ucp_worker_progress(void *worker) {
    const unsigned events = real_ucp_worker_progress(worker);
    if (!inside_mpi()) return events;
    if (events) waiter.rounds_listening = 0;
    else if (!mpi_yields) idle_round();
    return events;
}

static int remember_descriptors(const struct pollfd *descriptors, nfds_t count, int ready) {
    waiter.descriptor_count = count < MAX_DESCRIPTORS ? count : MAX_DESCRIPTORS;
    if (count) memcpy(waiter.descriptors, descriptors, waiter.descriptor_count * sizeof *descriptors);
    if (ready) waiter.rounds_listening = -1; /* Open MPI yields even after a round that read a socket. */
    return ready;
}

static int hooked_poll(struct pollfd *descriptors, nfds_t count, int timeout) {
    const int ready = poll(descriptors, count, timeout);
    return timeout || ready < 0 || !inside_mpi() ? ready : remember_descriptors(descriptors, count, ready);
}

static int hooked_epoll_wait(int set, struct epoll_event *events, int room, int timeout) {
    const int ready = epoll_wait(set, events, room, timeout);
    const struct pollfd whole_set = {.fd = set, .events = POLLIN};
    return timeout || ready < 0 || !inside_mpi() ? ready : remember_descriptors(&whole_set, 1, ready);
}

void start_cooperating_if_asked(void) {
    char path[PATH_MAX];
    if (!path_beside_library(path, sizeof path, "cooperative") || access(path, F_OK)) return;
    K_SLICE = knob("K_SLICE", 0); K_MIN = knob("K_MIN", SHORTEST_SLEEP_US); K_SPIN = knob("K_SPIN", 0);
    if (!knob("K_NOLOAD", 0)) watch_machine_load();
    timing.rings_bell = open_bell();
    real_ucp_worker_progress = (unsigned (*)(void *))find_real("ucp_worker_progress");
    static const struct hook hooks[] = {
        {"sched_yield", (void *)hooked_sched_yield},
        {"poll", (void *)hooked_poll},
        {"epoll_wait", (void *)hooked_epoll_wait},
        {"ucp_worker_progress", (void *)hooked_ucp_worker_progress},
        {0, 0},
    };
    relink(hooks);
    /* Open MPI marks an idle round only if it is told to yield. The call returns the earlier setting. */
    bool (*const yield_when_idle)(bool) = (bool (*)(bool))find_real("opal_progress_set_yield_when_idle");
    if (yield_when_idle) {
        yields_for_us_alone = !yield_when_idle(true);
        mpi_yields = true;
    }
}
