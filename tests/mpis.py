"""The real MPIs that the library is tested with."""

import functools
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from tests.cluster.assets import cached, python_tool, run
from tests.needs import require

PROGRAMS = Path(__file__).parent / "programs"
VENV = Path(sys.executable).parent
MPIMUX = VENV / "mpimux"

NAMES = ["openmpi4", "openmpi5", "mpich4", "mpich5", "intel"]
TCP = ["--mca", "btl", "tcp,self", "--mca", "btl_tcp_if_include", "lo"]
ONE_CORE, TWO_CORES = (["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:n]))] for n in (1, 2))
ENVIRONMENT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", "UCX_TLS": "self,sm"}


@dataclass(frozen=True)
class Mpi:
    name: str
    launcher: list
    compiler: list
    fortran: str = ""
    python: Path = None
    libraries: list = field(default_factory=list)

    def command(self, ranks, *program, seconds=120):
        return [str(word) for word in ("timeout", "-k", 5, seconds, *self.launcher, "-n", ranks, *program)]

    def build(self, source, *flags):
        compiler = [self.fortran] if source.suffix == ".F90" else self.compiler

        def compile_to(program):
            run(*compiler, "-O2", "-pthread", *flags, source, "-o", program, *self.libraries, cwd=program.parent)

        return cached(f"{source.name.replace('.', '-')}-{self.name}{''.join(flags)}", [source, compiler], compile_to)


@functools.cache
def mpi(name):
    require("debian-mpis" if name.endswith("4") else "compilers")
    unbound = ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "0"]
    if name == "openmpi4":
        return Mpi(name, ["/usr/bin/mpirun.openmpi", *unbound], ["mpicc.openmpi"], "mpif90.openmpi")
    if name == "openmpi5":
        return Mpi(name, [VENV / "mpirun", *unbound], [VENV / "mpicc"], python=Path(sys.executable))
    if name == "mpich4":
        return Mpi(name, ["/usr/bin/mpirun.mpich"], ["mpicc.mpich"], "mpif90.mpich")
    mpich = python_tool("mpich", "mpich>=5,<6", "mpi4py")
    if name == "mpich5":
        return Mpi(name, [mpich / "bin/mpirun"], [mpich / "bin/mpicc"], python=mpich / "bin/python")
    # Intel's runtime has no headers, but shares MPICH's binary interface.
    intel = python_tool("intel-mpi", "impi-rt", "mpi4py")
    settings = [f"I_MPI_ROOT={intel}", "I_MPI_FABRICS=shm", "I_MPI_PIN=0", f"PATH={intel}/bin:/usr/bin:/bin"]
    launcher = ["env", *settings, f"LD_LIBRARY_PATH={intel}/lib", intel / "bin/mpiexec.hydra"]
    return Mpi(name, launcher, ["gcc", f"-I{mpich}/include"], "", intel / "bin/python", [f"-L{intel}/lib", "-lmpi"])


def known(name, mode, rounds=100, duties=(0.3, 1), flags=(), launcher=()):
    """The command that runs known.c, with one rank for each duty."""
    program = mpi(name).build(PROGRAMS / "known.c", *flags)
    return mpi(name).command(len(duties), *launcher, program, mode, rounds, *duties)


def launch(command, environment=None, **options):
    environment = os.environ | ENVIRONMENT | (environment or {})
    words = [str(word) for word in command]
    return subprocess.run(
        words, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300, **options
    )
