"""What differs between the users' shells and consoles."""

import contextlib
import errno
import io
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO, cast


def as_typed(path: Path) -> str:
    """The path as an argument of a command that is offered to the user."""
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(str(path))


def tolerate_any_letter() -> None:
    """Output to a file or a pipe may be in a code page, as on Windows, that lacks a letter of a name."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


@contextlib.contextmanager
def tolerating_a_closed_pipe() -> Iterator[None]:
    """A reader that leaves early, such as `head`, loses the rest of the output, and the exit status stays true."""
    if sys.stdout is None:
        yield
        return
    with contextlib.redirect_stdout(cast(TextIO, _Output(sys.stdout))) as output:
        try:
            yield
        finally:
            output.flush()


class _Output:
    """A stream that goes nowhere once its pipe is closed."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._until_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._until_closed():
            self._stream.flush()

    @contextlib.contextmanager
    def _until_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second for a closed pipe.
                raise
            # At the descriptor, since Python flushes the stream once more as it exits.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
