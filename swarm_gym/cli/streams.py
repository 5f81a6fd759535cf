"""Keeps standard output for a command's results, and makes both streams take any text."""

import atexit
import ctypes
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

from swarm_gym.common.notes import SPELL_OUT, log, show_warning_plainly

_diversion = ExitStack()


def accept_any_text() -> None:
    """A stream in cp1252 has no θ, and none has a file name's undecodable bytes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


class _PlainLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, since progress bars replace it.
        print(*record.getMessage().splitlines(), file=sys.stderr, flush=True)


@contextmanager
def plain_notes() -> Iterator[None]:
    """Print the package's log and warnings as plain lines, whatever a user's code configures."""
    handler = _PlainLines()
    before = (log.level, log.propagate)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    shown = warnings.showwarning
    warnings.showwarning = show_warning_plainly
    try:
        yield
    finally:
        warnings.showwarning = shown
        log.propagate = before[1]
        log.setLevel(before[0])
        log.removeHandler(handler)


def _flush() -> None:
    sys.stdout.flush()
    with suppress(OSError):  # C keeps a buffer of its own
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


def _divert_descriptor() -> None:
    with suppress(OSError, ValueError):  # The reader may have gone.
        _flush()
        os.dup2(2, 1)


def _restore_descriptor(original: int) -> None:
    _flush()
    os.dup2(original, 1)
    os.close(original)
    atexit.register(_divert_descriptor)  # It runs before the exit hooks of a user's code.


@contextmanager
def diverting_stdout() -> Iterator[None]:
    """Until `end_diversion`, send to standard error what Python, C or a worker prints."""
    with _diversion:
        with suppress(OSError, AttributeError):  # A stream may have no descriptor, or be None.
            if (sys.stdout.fileno(), sys.stderr.fileno()) == (1, 2):
                _diversion.callback(_restore_descriptor, os.dup(1))
                _divert_descriptor()
        _diversion.enter_context(redirect_stdout(sys.stderr))
        yield


def end_diversion() -> None:
    _diversion.close()
