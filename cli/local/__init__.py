"""Commands that run MPI jobs on this machine."""
