"""`mpimux --help` against a bare Python, and `mpimux decompose` on a million cells."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.measure import alternate, scratch, seconds_of, show, show_ratio
from tests import openfoam
from tests.mpis import MPIMUX


def _decompose(case: Path) -> tuple[float, float]:
    began = time.perf_counter()
    process = subprocess.Popen(
        [MPIMUX, "decompose", case, "--weights", "1x8,5x4,15x4", "--force"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def main(rounds: int) -> None:
    commands = {"help": [MPIMUX, "--help"], "python": [sys.executable, "-c", "pass"]}
    times = alternate({name: partial(seconds_of, command) for name, command in commands.items()}, rounds * 6)
    show_ratio("mpimux --help, over a bare Python start", times["help"], times["python"])
    with scratch() as folder:
        case = openfoam.meshed(folder / "case", refinement=8)
        for form in ("ASCII", "binary"):
            seconds, sizes = zip(*(_decompose(case) for _ in range(rounds)), strict=True)
            show(f"decompose 1,024,000 cells, {form}", f"{median(seconds):.1f} s, {max(sizes):.0f} MiB")
            if form == "ASCII":
                openfoam.configure(case, writeFormat="binary")
                (case / "constant/cellDecomposition").unlink()
                openfoam.foam(case, "foamFormatConvert")
