"""An imbalanced MPI job: imbalanced.py [STEPS]. A step takes the last rank 30 ms, and every other rank 6 ms."""

import sys
import time

from mpi4py import MPI

world = MPI.COMM_WORLD
seconds = 0.030 if world.rank == world.size - 1 else 0.006
grid = [float(cell % 7) for cell in range(1000)]
for _ in range(int(sys.argv[1]) if sys.argv[1:] else 300):
    # The same sweep is repeated to fill the time, so that even on a fast CPU the job lasts long enough to be profiled.
    end = time.thread_time() + seconds
    while True:
        relaxed = [(left + right) / 2 for left, right in zip(grid[:-2], grid[2:], strict=True)]
        if time.thread_time() >= end:
            break
    grid[1:-1] = relaxed
    total = world.allreduce(sum(grid))
if world.rank == 0:
    print(f"total {total!r}")
