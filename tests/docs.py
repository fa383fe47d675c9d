"""The commands in the manual."""

import os
import re
import subprocess

from tests.cluster.assets import REPO
from tests.mpis import ENVIRONMENT, VENV

PAGES = [REPO / "README.md", *sorted((REPO / "docs").glob("*.md"))]


def blocks(page, mark):
    return re.findall(rf"(?ms)^```{mark}\n(.*?)^```", page.read_text())


def run_blocks(page, mark, folder):
    """In order, in one shell, as if from the root of a clone."""
    (folder / "manifests").symlink_to(REPO / "manifests")
    environment = os.environ | ENVIRONMENT | {"PATH": f"{VENV}:{os.environ['PATH']}", "XDG_DATA_HOME": str(folder)}
    command = ["timeout", "500", "bash", "-exc", "".join(blocks(page, mark))]
    done = subprocess.run(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
