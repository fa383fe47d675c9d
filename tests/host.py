"""How much of its cores a virtual machine's host takes away."""

import os
import subprocess
import time
from pathlib import Path


def watch_the_host():
    """Returns a function that tells how many cores the host has taken since this call, on average."""

    def seconds_taken():
        return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")

    began, before = time.monotonic(), seconds_taken()
    return lambda: (seconds_taken() - before) / (time.monotonic() - began)


def cores_are_steady():
    """Keeps every core busy for two seconds, since the host takes nothing from an idle one."""
    cores, cores_taken = len(os.sched_getaffinity(0)), watch_the_host()
    for spinner in [subprocess.Popen(["timeout", "2", "sh", "-c", "while :; do :; done"]) for _ in range(cores)]:
        spinner.wait()
    return cores_taken() < 0.05 * cores
