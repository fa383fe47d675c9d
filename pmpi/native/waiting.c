/* Cooperative waiting. An MPI waits by going round its progress loop. We hook the point where a round has found
 * nothing, and sleep there if another task wants the core. The MPI's own code and arithmetic are untouched. */
#include "waiting.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "bell.h"
#include "contention.h"
#include "linking.h"
#include "timing.h"

enum {
    /* Idle rounds between asking for the bell and sleeping: a round under way may already have missed a message. */
    ROUNDS_BEFORE_SLEEP = 2,
    /* A poll must return at once. Only a program that does nothing but poll is made to sleep in one. */
    ROUNDS_THAT_MAKE_A_POLLING_LOOP = 32,
    /* A longer round was work, such as a copy or a reduction. */
    LONGEST_IDLE_ROUND_US = 50,
    /* A receive that is busy for longer may have answered its sender, as for a large message. */
    LONGEST_SILENT_RECEIVE_US = 4,
    /* Every sleep is timed, so a lost wake-up only costs time. A timer that is due before the kernel's next tick
     * doubles the cost of sleeping, so short ones are kept for waits that nothing is sure to end. */
    TRUSTING_SLEEP_US = 10000,
    SHORTEST_SLEEP_US = 100,
    LONGEST_WARY_SLEEP_US = 2000,
    WARY_FOR_US = 300000,
    MAX_DESCRIPTORS = 255,
};

static THREAD_LOCAL struct {
    int64_t began, last_round, next_settle, wary_until;
    int rounds, rounds_listening, rounds_since_idle;
    bool listening, timed_out;
    bool uses_network; /* A descriptor has been ready. The first such message may wait for a sleep to run out. */
    /* What the progress loop last polled, and room for the bell. */
    int descriptor_count;
    struct pollfd descriptors[MAX_DESCRIPTORS + 1];
} waiter;

static bool yields_for_us_alone, sees_busy_rounds;
static unsigned (*real_ucp_worker_progress)(void *);

static bool inside_mpi(void) { return self.frame && self.lane; }

static void stop_waiting_for_bell(void) {
    if (waiter.listening) stop_listening();
    waiter.listening = false;
}

/* Something happened that woke nobody, as on a network that has no descriptor. */
static void note_work(int64_t time) {
    if (waiter.timed_out) waiter.wary_until = time + microseconds(WARY_FOR_US);
    waiter.timed_out = false;
}

void end_wait(bool achieved) {
    const int saved_errno = errno;
    stop_waiting_for_bell();
    if (achieved && (waiter.timed_out || timing.rings_bell)) {
        const int64_t time = now(), busy = time - (self.must_tend ? waiter.last_round : self.entered);
        note_work(time);
        if (!(self.behaviour & RECEIVES) || busy > microseconds(LONGEST_SILENT_RECEIVE_US)) ring_bell();
    }
    self.must_tend = waiter.timed_out = false;
    errno = saved_errno;
}

static long sleep_microseconds(int64_t time) {
    if (sees_busy_rounds && time > waiter.wary_until && !timing.threaded && !(self.behaviour & POLLS))
        return TRUSTING_SLEEP_US;
    const long half_the_wait = (long)((time - waiter.began) / ticks.ticks_per_microsecond / 2);
    if (half_the_wait < SHORTEST_SLEEP_US) return SHORTEST_SLEEP_US;
    return half_the_wait < LONGEST_WARY_SLEEP_US ? half_the_wait : LONGEST_WARY_SLEEP_US;
}

static void sleep_until_woken(int64_t time) {
    const struct timespec timeout = {.tv_nsec = sleep_microseconds(time) * 1000};
    waiter.timed_out = !sleep_for_message(waiter.descriptors, waiter.descriptor_count, &timeout);
    waiter.listening = false;
    /* The loop may poll its descriptors only now and then; until it does, they would wake us at once. */
    for (int index = 0; index < waiter.descriptor_count; index++)
        if (waiter.descriptors[index].revents) waiter.descriptor_count = 0;
    self.slept = true;
}

/* One round of the progress loop found nothing. True if we slept. */
static bool idle_round(void) {
    if (self.behaviour & STARTS) return false;
    const int saved_errno = errno;
    int64_t time = now(), idle = time - waiter.last_round;
    if (!self.must_tend) {
        self.must_tend = true;
        waiter.began = time;
        waiter.rounds = idle = 0;
        ring_bell(); /* This call may have sent what another rank sleeps for, */
    } else if (waiter.rounds_since_idle > 1) {
        note_work(time);
        stop_waiting_for_bell();
        ring_bell(); /* and so may a round that did work. */
    }
    waiter.rounds_since_idle = 0;
    if (idle > microseconds(LONGEST_IDLE_ROUND_US)) idle = 0;
    if (time > waiter.next_settle) {
        settle(time, 0);
        waiter.next_settle = time + microseconds(2000);
    }
    bool sleeps = false;
    if (self.behaviour & POLLS && waiter.rounds < ROUNDS_THAT_MAKE_A_POLLING_LOOP) {
        waiter.rounds++;
    } else if (waiter.listening) {
        sleeps = ++waiter.rounds_listening >= (sees_busy_rounds ? 1 : ROUNDS_BEFORE_SLEEP);
    } else if (core_is_wanted(time)) {
        waiter.listening = true;
        waiter.rounds_listening = 0;
        listen_for_bell(waiter.uses_network);
    } else {
        waiter.timed_out = false;
    }
    if (sleeps) {
        sleep_until_woken(time);
        idle -= time;
        idle += time = now();
    }
    waiter.last_round = time;
    PUBLISH(self.lane->yielding, self.lane->yielding + idle);
    errno = saved_errno;
    return sleeps;
}

static int hooked_sched_yield(void) {
    return inside_mpi() && (idle_round() || yields_for_us_alone) ? 0 : sched_yield();
}

/* Open MPI calls this in every round, and yields only in idle ones. */
static int count_round(void) {
    waiter.rounds_since_idle += waiter.rounds_since_idle < 2;
    return 0;
}

/* MPICH 4 never yields, nor does MPICH 5 in its shared-memory collectives: their idle rounds show only here. */
static unsigned hooked_ucp_worker_progress(void *worker) {
    const unsigned events = real_ucp_worker_progress(worker);
    if (!inside_mpi() || sees_busy_rounds) return events;
    if (events) waiter.rounds_listening = 0;
    else idle_round();
    return events;
}

static int remember_descriptors(const struct pollfd *descriptors, nfds_t count, int ready) {
    waiter.descriptor_count = count < MAX_DESCRIPTORS ? count : MAX_DESCRIPTORS;
    if (count) memcpy(waiter.descriptors, descriptors, waiter.descriptor_count * sizeof *descriptors);
    if (ready) {
        /* Open MPI yields even after a round that read a socket, and that round may have ended the wait. */
        waiter.rounds_listening = -1;
        waiter.uses_network = true;
        waiter.timed_out = false;
    }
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
    watch_machine_load();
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
    int (*const call_each_round)(int (*)(void)) = (int (*)(int (*)(void)))find_real("opal_progress_register");
    if (yield_when_idle && call_each_round) {
        yields_for_us_alone = !yield_when_idle(true);
        sees_busy_rounds = !call_each_round(count_round);
    }
}
