/* Prints the nanoseconds of one MPI_Allreduce on one rank, then the rank's resident KiB: calls COUNT.
 * With -DBASELINE it is instead a preload library that wraps that call in two clock_gettime calls. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static long nanoseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

#ifdef BASELINE
long waited;

int MPI_Allreduce(const void *in, void *out, int count, MPI_Datatype type, MPI_Op op, MPI_Comm world) {
    const long began = nanoseconds();
    const int result = PMPI_Allreduce(in, out, count, type, op, world);
    waited += nanoseconds() - began;
    return result;
}
#else
int main(int count, char **arguments) {
    MPI_Init(&count, &arguments);
    const long calls = atol(arguments[1]), began = nanoseconds();
    double in = 1, out;
    for (long call = 0; call < calls; call++) MPI_Allreduce(&in, &out, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
    const double each = (double)(nanoseconds() - began) / calls;
    long pages = 0;
    if (fscanf(fopen("/proc/self/statm", "r"), "%*d %ld", &pages) != 1) return 1;
    printf("%f %ld\n", each, pages * 4);
    return MPI_Finalize();
}
#endif
