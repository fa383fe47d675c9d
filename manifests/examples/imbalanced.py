"""An imbalanced MPI job: imbalanced.py [STEPS]. Each rank relaxes a grid, and the last one's is five times the work."""

import sys

from mpi4py import MPI

world = MPI.COMM_WORLD
sweeps = 30 if world.rank == world.size - 1 else 6
grid = [float(cell % 7) for cell in range(10_000)]
for _ in range(int(sys.argv[1]) if sys.argv[1:] else 200):
    for _ in range(sweeps):
        grid[1:-1] = [(left + right) / 2 for left, right in zip(grid[:-2], grid[2:], strict=True)]
    total = world.allreduce(sum(grid))
if world.rank == 0:
    print(f"total {total!r}")
