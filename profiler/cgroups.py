"""Finds a container's cgroup, in v2 or v1 and under either driver, and reads its counters."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

_MAX_DEPTH = 6
_ON_THE_WAY = ("kube", "burstable", "besteffort")


class Counters(NamedTuple):
    cpu_seconds: float
    periods: int
    throttled_periods: int
    memory_bytes: int  # The peak where the kernel keeps one, else the present use.


def _children(folder: str) -> list[str]:
    try:
        with os.scandir(folder) as entries:
            return [entry.path for entry in entries if entry.is_dir(follow_symlinks=False)]
    except OSError:
        return []


def _pod_folders(folder: str, depth: int = 0) -> Iterator[str]:
    for child in _children(folder):
        name = os.path.basename(child)
        if name.startswith("pod") or "-pod" in name:
            yield child
        elif depth < _MAX_DEPTH and any(word in name for word in _ON_THE_WAY):
            yield from _pod_folders(child, depth + 1)


def _text(folder: str, name: str) -> str:
    try:
        file = os.open(f"{folder}/{name}", os.O_RDONLY)
        try:
            return os.read(file, 4096).decode()
        finally:
            os.close(file)
    except OSError:
        return ""


def _fields(text: str) -> dict[str, int]:
    words = text.split()
    return {name: int(value) for name, value in zip(words[::2], words[1::2], strict=False) if value.isdigit()}


@dataclass(frozen=True, slots=True)
class Cgroup:
    root: str
    path: str  # Under the root in v2, and under each controller's mount in v1.
    unified: bool

    def read(self) -> Counters | None:
        """None once the cgroup is gone."""
        if self.unified:
            folder = f"{self.root}/{self.path}"
            stat = _fields(_text(folder, "cpu.stat"))
            used = stat["usage_usec"] / 1e6 if "usage_usec" in stat else None
            memory = _text(folder, "memory.peak") or _text(folder, "memory.current")
        else:
            stat = _fields(_text(f"{self.root}/cpu/{self.path}", "cpu.stat"))
            usage = _text(f"{self.root}/cpuacct/{self.path}", "cpuacct.usage")
            used = int(usage) / 1e9 if usage else None
            memory = _text(f"{self.root}/memory/{self.path}", "memory.max_usage_in_bytes")
        if used is None:
            return None
        return Counters(used, stat.get("nr_periods", 0), stat.get("nr_throttled", 0), int(memory or 0))


def find_cgroup(root: str, pod_uid: str, container_id: str) -> Cgroup | None:
    """The container's own, so that sidecars are left out; the pod's where the runtime names it otherwise."""
    unified = os.path.exists(f"{root}/cgroup.controllers")
    tree = root if unified else os.path.realpath(f"{root}/cpuacct")
    # The systemd driver writes a uid with underscores.
    endings = (f"pod{pod_uid}", f"pod{pod_uid.replace('-', '_')}.slice")
    pod = next((folder for folder in _pod_folders(tree) if folder.endswith(endings)), None)
    if pod is None:
        return None
    containers = (child for child in _children(pod) if container_id and container_id in child and "conmon" not in child)
    return Cgroup(root, os.path.relpath(next(containers, pod), tree), unified)
