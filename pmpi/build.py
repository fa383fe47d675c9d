"""Generates the wrappers from calls.txt and compiles the native files. Runs before the package is installed."""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
LIBRARY_SOURCES = "bell.c contention.c lifecycle.c linking.c record.c timing.c waiting.c".split()
FLAGS = ["-O2", "-std=gnu11", "-D_GNU_SOURCE", "-Wall", "-Wextra", "-Werror", f"-I{HERE / 'native'}"]
# Unwind tables let a C++ exception from an MPI error handler pass through a wrapper.
LIBRARY_FLAGS = ["-shared", "-fPIC", "-fvisibility=hidden", "-fasynchronous-unwind-tables"]


def wrappers() -> str:
    """The C source of one wrapper for each name by which a program can reach a call."""
    rows = [line.split() for line in (HERE / "calls.txt").read_text().splitlines() if line.startswith("MPI_")]
    lines, optional = ['#include "wrapper.h"'], []
    for index, (call, count, behaviour, *marks) in enumerate(rows):
        kind, _, flag = behaviour.partition(":")
        flags = kind.upper() + (" | RECEIVES" if "receives" in marks else "")
        arguments = ", ".join(f"a{position}" for position in range(int(count)))
        parameters = arguments.replace("a", "word a")
        missed = f"FOUND_NOTHING(a{flag})" if flag else "false"
        for suffix in ("", "_c") if "large" in marks else ("",):
            # Open MPI's Fortran bindings, and some of MPICH's, go straight to the PMPI_ name.
            for name in (f"{call}{suffix}", f"P{call}{suffix}"):
                head = f"EXPORT int {name}"
                if suffix or "new" in marks:
                    head = f"static int wrap_{name}"
                    optional.append(f'{{"{name}", (void *)wrap_{name}}},')
                body = f'"{name}", {index}, {flags}, ({parameters}), ({arguments}), {missed}'
                lines.append(f"{head} WRAPPER({body})")
    lines += ["const struct hook optional_calls[] = {", *optional, "{0, 0}};"]
    lines.append(f'_Static_assert({len(rows)} <= CALL_ROWS, "the record has no room for another call");')
    return "\n".join(lines) + "\n"


def compile_library(compiler: list[str], output: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        generated = Path(scratch) / "wrappers.c"
        generated.write_text(wrappers())
        sources = [generated, *(HERE / "native" / name for name in LIBRARY_SOURCES)]
        subprocess.run([*compiler, *FLAGS, *LIBRARY_FLAGS, *sources, "-o", output, "-ldl", "-lpthread"], check=True)


def build(folder: Path, machine: str) -> None:
    """Write libmpimux.so and mpimux-setup for Linux on `machine` into `folder`."""
    machine = {"arm64": "aarch64", "amd64": "x86_64"}.get(machine.lower(), machine)
    folder.mkdir(parents=True, exist_ok=True)
    zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target"]
    compile_library([*zig, f"{machine}-linux-gnu.2.17"], folder / "libmpimux.so")
    bare = ["-static", "-nostdlib", "-ffreestanding", "-fno-stack-protector", str(HERE / "native/setup.c")]
    subprocess.run([*zig, f"{machine}-linux-none", *FLAGS, *bare, "-o", folder / "mpimux-setup"], check=True)
