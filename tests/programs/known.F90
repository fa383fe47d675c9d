! 100 rounds of 20 ms, in which rank 0 computes for 0.3 of the time and rank 1 for all of it.
program known
#if defined(F08)
  use mpi_f08
#elif defined(MODULE)
  use mpi
#endif
  implicit none
#if defined(HEADER)
  include 'mpif.h'
#endif
  integer :: rank, round, total, error
  double precision :: finish

  call MPI_Init(error)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  do round = 1, 100
    finish = MPI_Wtime() + merge(0.006d0, 0.02d0, rank == 0)
    do while (MPI_Wtime() < finish)
    end do
    ! MPICH's mpi_f08 takes one path for calls with a buffer, and another for the rest.
    if (mod(round, 2) == 0) then
      call MPI_Allreduce(round, total, 1, MPI_INTEGER, MPI_SUM, MPI_COMM_WORLD, error)
    else
      call MPI_Barrier(MPI_COMM_WORLD, error)
    end if
  end do
  call MPI_Finalize(error)
end program
