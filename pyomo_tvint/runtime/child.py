"""A second Python process that serves this one, and that can be ended at any moment.

It is a fresh interpreter, as on Windows, yet unlike ``multiprocessing`` it never runs the user's
main script again. This file is also the child's program, so it imports nothing of the package.
"""

import atexit
import os
import pickle
import queue
import runpy
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

# A child that is kept saves the next solve its start. After this long it gives its memory back.
_IDLE_SECONDS = 60.0

# Python starts in a tenth of a second. What has not answered by then is some other program.
_GREETING_SECONDS = 5.0
_SECONDS_BETWEEN_CHECKS = 0.05  # too short for a person to notice
_GREETING = f"pyomo-tvint on Python {sys.hexversion:x}\n".encode()

_idle: dict[str, list["Child"]] = {}
_silent_programs: set[str] = set()


class ChildLostError(OSError):
    """The child could not be started, or has ended."""


class Child:
    """Runs ``serve(receive, send)`` of the file `script`. It ends when its parent does.

    Nothing is sent before `wait_until_ready`, since a program that never reads would block that.
    """

    def __init__(self, script: str) -> None:
        self._program = program = sys.executable or ""
        # Where Python is embedded, this is the host: a web server, say, that must not start again.
        is_python = "python" in os.path.basename(program).lower()
        if not is_python or getattr(sys, "frozen", False) or program in _silent_programs:
            raise ChildLostError("This program has no Python interpreter to start.")
        pipe = subprocess.PIPE
        try:
            process = subprocess.Popen(
                [program, __file__], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
            )
        except RuntimeError as error:  # as in a subinterpreter, or during shutdown
            raise ChildLostError(str(error)) from error
        assert process.stdin and process.stdout
        self._process, self._pipe, self._parent = process, process.stdin, os.getpid()
        self._script, self._retirement = script, threading.Timer(0, self._retire)
        self._is_ready = False
        atexit.register(self.end)
        try:
            self._inbox = _listen(process.stdout, lambda: None, _GREETING)
        except RuntimeError as error:  # no thread can be had
            self.end()
            process.stdout.close()
            raise ChildLostError(str(error)) from error

    def wait_until_ready(self, check: Callable[[], None] = lambda: None) -> None:
        """What `check` raises ends the wait. A program that does not greet is not tried again."""
        deadline = time.monotonic() + _GREETING_SECONDS
        while not self._is_ready:
            check()
            with suppress(ChildLostError):
                if self.receive(_SECONDS_BETWEEN_CHECKS):
                    self._is_ready = True
                    return self.send((sys.path, self._script))
                if time.monotonic() < deadline:
                    continue
            _silent_programs.add(self._program)
            self.end()
            raise ChildLostError(f"{self._program} does not answer as this Python would.")

    @staticmethod
    def is_waiting(script: str) -> bool:
        return bool(_idle.get(script))

    @classmethod
    def take(cls, script: str) -> "Child":
        """One that has been released, or else a new one."""
        with suppress(IndexError):
            while True:
                child = _idle.get(script, []).pop()
                if child.is_usable:
                    child._retirement.cancel()
                    return child
        return cls(script)

    def release(self) -> None:
        self._retirement = threading.Timer(_IDLE_SECONDS, self._retire)
        try:
            self._retirement.daemon = True
            self._retirement.start()
        except RuntimeError:  # no thread can be had
            return self.end()
        _idle.setdefault(self._script, []).append(self)

    def _retire(self) -> None:
        with suppress(ValueError):  # it has just been taken
            _idle.get(self._script, []).remove(self)
            self.end()

    @property
    def is_usable(self) -> bool:
        """False also in a fork of the parent, which must not share the pipes."""
        return self._parent == os.getpid() and self._process.poll() is None

    def send(self, message: object) -> None:
        _send(self._pipe, message)

    def receive(self, seconds: float | None) -> Any:
        """The next message, or None if none comes in time."""
        try:
            message = self._inbox.get(timeout=seconds)
        except queue.Empty:
            return None
        if message is ChildLostError:
            self.end()
            raise ChildLostError(f"A child process ended with the code {self._process.wait()}.")
        return message

    def end(self) -> None:
        atexit.unregister(self.end)
        if self._parent == os.getpid():
            self._process.kill()
            self._process.wait()
            with suppress(OSError):
                self._pipe.close()


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _listen(
    pipe: IO[bytes], at_end: Callable[[], object], greeting: bytes = b""
) -> "queue.SimpleQueue[Any]":
    """Read on a thread, since Windows cannot wait for a pipe with a timeout.

    A `greeting` is the first message. What comes before it, from a start-up script, is skipped.
    """
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        with pipe, suppress(Exception):
            if greeting and any(line.endswith(greeting) for line in pipe):
                inbox.put(greeting)
            while True:
                inbox.put(pickle.load(pipe))
        inbox.put(ChildLostError)
        at_end()

    threading.Thread(target=read, daemon=True).start()
    return inbox


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    from_parent, to_parent = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    os.dup2(2, 1)  # what a library prints must not get among the messages
    # On Windows, loading NumPy's libraries asks about the standard input, and would wait for ever
    # behind the thread that reads the same pipe.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    to_parent.write(_GREETING)
    to_parent.flush()
    sys.path[:], script = pickle.load(from_parent)
    serve = runpy.run_path(script)["serve"]
    serve(_listen(from_parent, lambda: os._exit(0)).get, lambda message: _send(to_parent, message))
