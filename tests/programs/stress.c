/* Messages of every size and kind, after random delays and under a rain of signals: stress ROUNDS.
 * Rank 0 prints a checksum of all that was received. */
#include <mpi.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

enum { LARGEST = 40000 };
static double sent[LARGEST], received[LARGEST];

static void ignore(int number) { (void)number; }

int main(int count, char **arguments) {
    int rank, size;
    MPI_Init(&count, &arguments);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 1700}, {0, 1700}}, NULL);

    const int next = (rank + 1) % size, previous = (rank + size - 1) % size;
    unsigned shared = 1, own = rank + 2;
    double checksum = 0, sum;
    for (int round = 0; round < atoi(arguments[1]); round++) {
        if (rand_r(&own) % 4 == 0) usleep(rand_r(&own) % 1500);
        const int length = rand_r(&shared) % 8 ? 1 + rand_r(&shared) % 16 : LARGEST;
        for (int index = 0; index < length; index++) sent[index] = 1.0 / (round + rank + index + 1);
        MPI_Request requests[2];
        int done = 0;
        switch (rand_r(&shared) % 4) {
        case 0:
            MPI_Allreduce(sent, received, length, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
            break;
        case 1:
            MPI_Sendrecv(sent, length, MPI_DOUBLE, next, 0, received, length, MPI_DOUBLE, previous, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
            break;
        case 2:
            MPI_Irecv(received, length, MPI_DOUBLE, previous, 1, MPI_COMM_WORLD, &requests[0]);
            MPI_Issend(sent, length, MPI_DOUBLE, next, 1, MPI_COMM_WORLD, &requests[1]);
            while (!done) MPI_Testall(2, requests, &done, MPI_STATUSES_IGNORE);
            break;
        default:
            MPI_Iallreduce(sent, received, length, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD, &requests[0]);
            MPI_Wait(&requests[0], MPI_STATUS_IGNORE);
        }
        checksum += received[length - 1];
    }
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 0}, {0, 0}}, NULL);
    MPI_Reduce(&checksum, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    if (!rank) printf("checksum %a\n", sum);
    return MPI_Finalize();
}
