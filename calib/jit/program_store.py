"""Keep compiled programs on disk, so that a repeated run neither traces nor compiles.

A file is named by a hash of everything that its program depends on. It holds a checksum and then the pickled program.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental import serialize_executable

_MAX_STORE_BYTES = 500_000_000
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_EXTERNAL_CALL = re.compile('custom_call_target="[^"]*(callback|lapack|blas)')

_FOLDERS_NEVER_COMPILED = ("cli", "report", "results", "data")
"""The parts of the package that no program depends on, so that a change to them leaves the store valid."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "diffrax", "equinox")
_LIBRARY_SETTING_PREFIXES = ("XLA_", "JAX_", "EQX_")


def cache_folder() -> Path | None:
    """Return the folder for compiled programs, creating it if need be, or None if it cannot be used.

    Loading a program runs its code, so a folder that others can write to is not used.
    """
    folder = Path(os.environ.get("CALIB_CACHE_DIR") or platformdirs.user_cache_dir("epicalib")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if _is_private(status) and os.access(folder, os.W_OK):
        return folder
    return None


def path_for(key: Any, device: Any) -> Path | None:
    """Return the file for the program that `key` describes.

    Return None if there is no usable folder, or if the key refers to code from outside this package.
    """
    try:
        description = repr((_canonical(key), device.platform, device.device_kind, device.id, _environment()))
    except TypeError:
        return None
    folder = cache_folder()
    if folder is None:
        return None
    return folder / f"{hashlib.sha256(description.encode()).hexdigest()}.program"


def load(file: Path, device: Any) -> Any:
    """Load a program onto a device. Return None if its file is missing or damaged."""
    try:
        contents = file.read_bytes()
        checksum = contents[:_CHECKSUM_BYTES]
        pickled = contents[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        os.utime(file)  # `_trim` takes this for the time of last use.
        executable, input_tree, output_tree = pickle.loads(pickled)
        return serialize_executable.deserialize_and_load(executable, input_tree, output_tree, device.client, [device])
    except (OSError, jax.errors.JaxRuntimeError):
        return None


def save(file: Path, program: Any) -> None:
    """Write a program to its file if that is possible. Failure is silent, since a full disk must not stop a fit."""
    # A program that calls Python or LAPACK would not find them in another process.
    if _EXTERNAL_CALL.search(program.as_text()):
        return
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        pickled = pickle.dumps(serialize_executable.serialize(program))
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as temporary:
            temporary.write(hashlib.sha256(pickled).digest() + pickled)
        os.replace(temporary.name, file)
        _trim(file.parent)


def _is_private(status: os.stat_result) -> bool:
    """Return whether a folder belongs to this user, and no one else can write to it. On Windows this is assumed."""
    if sys.platform == "win32":
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def _trim(folder: Path) -> None:
    """Delete the least recently used programs, until the rest fit in `_MAX_STORE_BYTES`."""
    newest_first = sorted(folder.iterdir(), key=lambda file: -file.stat().st_mtime)
    total_bytes = 0
    for file in newest_first:
        total_bytes += file.stat().st_size
        if total_bytes > _MAX_STORE_BYTES:
            file.unlink()


def _canonical(value: Any) -> Any:
    """Convert a key to plain values whose `repr` is the same in every process. A set's or a function's is not.

    Raise a `TypeError` for anything that has no such form.
    """
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return type(value).__name__, *map(_canonical, fields)
    if isinstance(value, tuple):
        return type(value).__name__, *map(_canonical, value)
    if isinstance(value, frozenset):
        return sorted(repr(_canonical(member)) for member in value)
    if _is_named_function_of_this_package(value):
        return value.__module__, value.__qualname__
    raise TypeError(value)


def _is_named_function_of_this_package(value: Any) -> bool:
    """Return whether a name identifies `value`. That rules out "<lambda>", and closures, which are in "<locals>"."""
    if not callable(value) or not value.__module__.startswith("calib."):
        return False
    return hasattr(value, "__qualname__") and "<" not in value.__qualname__


def _installed() -> tuple[str, list[str]]:
    """Return a hash of the engine's source code, and the libraries' versions, as they are on disk."""
    package = Path(__file__).parents[1]
    source_hash = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        top_folder = file.relative_to(package).parts[0]
        if top_folder not in _FOLDERS_NEVER_COMPILED:
            source_hash.update(file.read_bytes())
    return source_hash.hexdigest(), [metadata.version(library) for library in _LIBRARIES]


_INSTALLED_AT_IMPORT = _installed()
"""This is read on import because, after an upgrade, an open notebook still runs the old code."""


@functools.cache
def _environment() -> str:
    """Describe what every program depends on: the engine's code, the libraries, their settings, and the processor."""
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(_LIBRARY_SETTING_PREFIXES))
    return repr((_INSTALLED_AT_IMPORT, settings, sys.version, _processor()))


def _processor() -> str:
    """Describe the processor by its instruction sets if the system lists them, or else by the machine's name."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.node()} {platform.machine()}"
