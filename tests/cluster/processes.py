"""Long-running programs of the test cluster. Each is started again if it dies, so a test can kill any of them."""

import ctypes
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(check, seconds=30, every=0.1):
    """The first true value of `check`. Until time is up, an assertion or a lost connection means "not yet"."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := check():
                return result
            raise AssertionError(f"not true within {seconds} s: {result!r} at line {check.__code__.co_firstlineno}")
        except (AssertionError, OSError):
            if time.monotonic() > deadline:
                raise
        time.sleep(every)


class Process:
    """Its log is FOLDER/NAME.log, and its present process id is in FOLDER/NAME.pid."""

    def __init__(self, folder, name, command):
        self.log, self._pid_file = folder / f"{name}.log", folder / f"{name}.pid"
        self._command = [str(word) for word in command]
        self._child = self._thread = None
        self.start()

    @property
    def pid(self):
        return self._child.pid

    def start(self):
        self._stopping, started = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._supervise, args=[started], daemon=True)
        self._thread.start()
        started.wait(10)

    def _supervise(self, started):
        while not self._stopping.is_set():
            with open(self.log, "ab") as log:
                # However the harness ends, its programs end with it.
                self._child = subprocess.Popen(
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                    preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
                )
            self._pid_file.write_text(str(self._child.pid))
            started.set()
            while self._child.poll() is None and not self._stopping.wait(0.1):
                pass
            self._stopping.wait(0.5)
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(20)

    def kill(self):
        """It comes back by itself."""
        self._child.kill()

    def stop(self, how=signal.SIGKILL):
        self._stopping.set()
        self._child.send_signal(how)
        self._thread.join()
        self._child.kill()
        return self._child.wait()
