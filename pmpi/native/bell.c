#include "bell.h"

#include <fcntl.h>
#include <limits.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "timing.h"

enum { WORDS = 8, SEATS = WORDS * 64 };

static uint64_t *listeners; /* One bit a seat, shared by the ranks of this host. */
static unsigned long long host_id;
static THREAD_LOCAL struct { bool tried; int socket, seat; } mine;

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
    static const char *const local_sizes[] = {"OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", 0};
    const char *transports = getenv("OMPI_COMM_WORLD_SIZE") ? getenv("OMPI_MCA_btl") : NULL;
    const bool tcp_only = transports && (!strcmp(transports, "tcp,self") || !strcmp(transports, "self,tcp"));
    return !tcp_only && number_from_environment(local_sizes, 2) > 1;
}

bool open_bell(void) {
    char path[PATH_MAX];
    struct stat status;
    if (!may_share_memory() || !path_beside_library(path, sizeof path, "records/bell")) return false;
    const int file = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);
    if (file < 0) return false;
    if (!fstat(file, &status)) {
        host_id = (unsigned long long)status.st_dev << 40 ^ status.st_ino;
        listeners = map_shared(file, WORDS * sizeof *listeners);
    }
    close(file);
    return listeners;
}

void ring_bell(void) {
    if (!listeners) return;
    /* Either we see the listener's bit, or its last look before sleeping sees our message. */
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    for (int word = 0; word < WORDS; word++) {
        if (!__atomic_load_n(&listeners[word], __ATOMIC_RELAXED) || !take_seat()) continue;
        for (uint64_t seats = __atomic_exchange_n(&listeners[word], 0, __ATOMIC_SEQ_CST); seats; seats &= seats - 1) {
            struct sockaddr_un address;
            const socklen_t length = address_of(word * 64 + __builtin_ctzll(seats), &address);
            sendto(mine.socket, "", 0, MSG_DONTWAIT | MSG_NOSIGNAL, (struct sockaddr *)&address, length);
        }
    }
}

int listen_for_bell(void) {
    if (!listeners || !take_seat()) return -1;
    __atomic_fetch_or(&listeners[mine.seat / 64], 1ull << mine.seat % 64, __ATOMIC_SEQ_CST);
    return mine.socket;
}

void stop_listening(bool it_rang) {
    if (!listeners || !mine.tried || mine.socket < 0) return;
    __atomic_fetch_and(&listeners[mine.seat / 64], ~(1ull << mine.seat % 64), __ATOMIC_RELAXED);
    if (it_rang) recv(mine.socket, NULL, 0, MSG_DONTWAIT);
}

void close_bell(void) {
    stop_listening(false);
    if (mine.tried && mine.socket >= 0) close(mine.socket);
    mine.tried = false;
}
