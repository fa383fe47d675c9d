"""Keeps a cluster with real nodes off the host: its own cgroups, and its own process, network and mount namespaces."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from tests.cluster.assets import run

ROOT = Path("/sys/fs/cgroup")


def _hierarchies():
    """Each one's controllers, and this process's folder in it."""
    unified = (ROOT / "cgroup.controllers").exists()
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if bool(controllers) != unified:
            yield controllers, ROOT / controllers.removeprefix("name=") / path.lstrip("/")


def make_cgroups(name):
    """A child of our own cgroup in each hierarchy, so that the cluster stays inside whatever limits us."""
    folders = []
    for controllers, own in _hierarchies():
        # In v2 a cgroup that has children holds no process, so ours sits in a leaf and its children are siblings.
        parent = own.parent if not controllers and own.name == "leaf" else own
        (folder := parent / name).mkdir(exist_ok=True)
        if "cpuset" in controllers:
            for setting in ("cpuset.cpus", "cpuset.mems"):
                (folder / setting).write_text((parent / setting).read_text())
        folders.append(folder)
    return folders


def joining(folders):
    """A command prefix that moves what follows into these cgroups."""
    script = 'while [ "$1" != -- ]; do echo $$ > "$1/cgroup.procs"; shift; done; shift; exec "$@"'
    return ["sh", "-ec", script, "sh", *folders, "--"]


def mount_own_cgroups():
    """Inside a new cgroup namespace: show only our own part of each hierarchy."""
    hierarchies = [controllers for controllers, _ in _hierarchies()]
    run("umount", "--recursive", "--lazy", ROOT)
    if hierarchies == [""]:
        run("mount", "-t", "cgroup2", "cgroup2", ROOT)
        (ROOT / "leaf").mkdir(exist_ok=True)
        for process in (ROOT / "cgroup.procs").read_text().split():
            with suppress(OSError):
                (ROOT / "leaf/cgroup.procs").write_text(process)
        available = (ROOT / "cgroup.controllers").read_text().split()
        (ROOT / "cgroup.subtree_control").write_text(" ".join(f"+{name}" for name in available))
        return
    run("mount", "-t", "tmpfs", "cgroups", ROOT)
    for controllers in hierarchies:
        (folder := ROOT / controllers.removeprefix("name=")).mkdir()
        run(
            "mount",
            "-t",
            "cgroup",
            "-o",
            f"none,{controllers}" if "=" in controllers else controllers,
            "cgroup",
            folder,
        )
        for alias in controllers.split(",") if "," in controllers else ():
            (ROOT / alias).symlink_to(folder.name)


def _remove(folders):
    for _ in range(100):
        for folder in folders:
            for parent, _, _ in os.walk(folder, topdown=False):
                with suppress(OSError):
                    os.rmdir(parent)
        if not any(folder.exists() for folder in folders):
            return
        time.sleep(0.1)


def run_inside(command):
    """When `command` ends, so does every process, mount and link that it made. No packet can leave."""
    folders = make_cgroups(f"mpimux-test-{os.getpid()}")
    namespaces = ["--pid", "--net", "--uts", "--ipc", "--cgroup", "--mount-proc", "--fork", "--kill-child"]
    child = subprocess.Popen([*joining(folders), "setpriv", "--pdeathsig", "KILL", "unshare", *namespaces, *command])
    try:
        return child.wait()
    finally:
        child.kill()
        child.wait()
        _remove(folders)
