#include "bell.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "timing.h"

enum { WORDS = 8, SEATS = WORDS * 64, FUTEX_WAIT = 0, FUTEX_WAKE = 1, SOMEONE_LISTENS = 1 };

/* Shared by the ranks of this host. A futex hands a core over in half the time that a socket does, but only a
 * socket can be waited for along with the network's descriptors. */
static struct {
    uint64_t listeners[WORDS]; /* One bit for each seat's socket. */
    uint32_t futex;            /* Twice the count of rings, plus SOMEONE_LISTENS. */
} *bell;
static unsigned long long host_id;
static THREAD_LOCAL struct { bool tried, on_futex; int socket, seat; uint32_t heard; } mine;

static socklen_t address_of(int seat, struct sockaddr_un *address) {
    address->sun_family = AF_UNIX;
    address->sun_path[0] = 0; /* An abstract name, which goes when its socket does. */
    const int length = snprintf(address->sun_path + 1, sizeof address->sun_path - 1, "mpimux-%llx-%d", host_id, seat);
    return offsetof(struct sockaddr_un, sun_path) + 1 + length;
}

static bool take_seat(void) {
    if (mine.tried) return mine.socket >= 0;
    mine.tried = true;
    mine.socket = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (mine.socket < 0) return false;
    for (mine.seat = 0; mine.seat < SEATS; mine.seat++) {
        struct sockaddr_un address;
        if (!bind(mine.socket, (struct sockaddr *)&address, address_of(mine.seat, &address))) return true;
    }
    close(mine.socket);
    mine.socket = -1;
    return false;
}

static bool may_share_memory(void) {
    const char *transports = getenv("OMPI_COMM_WORLD_SIZE") ? getenv("OMPI_MCA_btl") : NULL;
    const bool tcp_only = transports && (!strcmp(transports, "tcp,self") || !strcmp(transports, "self,tcp"));
    return !tcp_only && ranks_on_this_host() > 1;
}

bool open_bell(void) {
    char path[PATH_MAX];
    struct stat status;
    if (!may_share_memory() || !path_beside_library(path, sizeof path, "records/bell")) return false;
    const int file = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);
    if (file < 0) return false;
    if (!fstat(file, &status)) {
        host_id = (unsigned long long)status.st_dev << 40 ^ status.st_ino;
        bell = map_shared(file, sizeof *bell);
    }
    close(file);
    return bell;
}

static void ring_futex(void) {
    uint32_t seen = __atomic_load_n(&bell->futex, __ATOMIC_RELAXED);
    /* If the exchange fails, another rank has rung since. */
    if (seen & SOMEONE_LISTENS &&
        __atomic_compare_exchange_n(&bell->futex, &seen, seen + 1, false, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
        syscall(SYS_futex, &bell->futex, FUTEX_WAKE, INT_MAX);
}

static void ring_sockets(void) {
    for (int word = 0; word < WORDS; word++) {
        uint64_t *const listeners = &bell->listeners[word];
        if (!__atomic_load_n(listeners, __ATOMIC_RELAXED) || !take_seat()) continue;
        for (uint64_t seats = __atomic_exchange_n(listeners, 0, __ATOMIC_SEQ_CST); seats; seats &= seats - 1) {
            struct sockaddr_un address;
            const socklen_t length = address_of(word * 64 + __builtin_ctzll(seats), &address);
            sendto(mine.socket, "", 0, MSG_DONTWAIT | MSG_NOSIGNAL, (struct sockaddr *)&address, length);
        }
    }
}

void ring_bell(void) {
    if (!bell) return;
    /* Either we see the listener's bit, or its last look before sleeping sees our message. */
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    ring_futex();
    ring_sockets();
}

void listen_for_bell(bool and_descriptors) {
    mine.on_futex = bell && !and_descriptors;
    if (mine.on_futex) mine.heard = __atomic_or_fetch(&bell->futex, SOMEONE_LISTENS, __ATOMIC_SEQ_CST);
    else if (bell && take_seat())
        __atomic_fetch_or(&bell->listeners[mine.seat / 64], 1ull << mine.seat % 64, __ATOMIC_SEQ_CST);
}

static bool has_seat(void) { return mine.tried && mine.socket >= 0; }

void stop_listening(void) {
    if (has_seat()) __atomic_fetch_and(&bell->listeners[mine.seat / 64], ~(1ull << mine.seat % 64), __ATOMIC_RELAXED);
}

bool sleep_for_message(struct pollfd *descriptors, int count, const struct timespec *timeout) {
    if (mine.on_futex) return !syscall(SYS_futex, &bell->futex, FUTEX_WAIT, mine.heard, timeout) || errno != ETIMEDOUT;
    descriptors[count] = (struct pollfd){.fd = has_seat() ? mine.socket : -1, .events = POLLIN};
    const bool woken = ppoll(descriptors, count + 1, timeout, NULL);
    stop_listening();
    if (descriptors[count].revents) recv(mine.socket, NULL, 0, MSG_DONTWAIT);
    return woken;
}

void close_bell(void) {
    stop_listening();
    if (has_seat()) close(mine.socket);
    mine.tried = false;
}
