"""The one door to JAX's compiler: float64 on every thread, each program built once, and the time that this takes."""

import os
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

_KEPT_PROGRAMS = 128
_programs: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()
_seconds = 0.0

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_FLAG_TESTED = ((0, 10), (0, 12))


def configure_process() -> None:
    """Tune JAX for a process that is ours alone. Call it before the first array exists; the user's settings win."""
    flags = os.environ.get("XLA_FLAGS", "")
    # Without this, JAX 0.10 runs small loops several times slower. An unknown flag aborts the process.
    if "xla_backend_extra_options" not in flags and jax.__version_info__[:2] in _LOOP_FLAG_TESTED:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={_LOOP_OPTION}=1000000".strip()
    if not jax.config.values["jax_compilation_cache_dir"] and (folder := cache_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def cache_folder() -> Path | None:
    """Where compiled code is kept. It is run when loaded, so a folder that others can write to is not used."""
    folder = Path(os.environ.get("CALIB_CACHE_DIR") or platformdirs.user_cache_dir("epicalib")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    private = sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private and os.access(folder, os.W_OK) else None


def compile_seconds() -> float:
    """The time that this process has spent tracing and compiling, or loading from the cache."""
    return _seconds


def on_device(arrays: Any) -> Any:
    """Arrays that are passed many times, copied once."""
    with jax.enable_x64(True):
        return jax.device_put(arrays)


def compiled(function: Callable[..., Any], structure: Hashable, *example: Any) -> Callable[..., Any]:
    """`function(structure, *arrays)` as a function of arrays shaped like `example`. It gives NumPy arrays."""
    global _seconds
    leaves, tree = jax.tree.flatten(example)
    key = (function, structure, tree, tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves))
    with _lock:
        if key not in _programs:
            began = time.perf_counter()
            with jax.enable_x64(True):
                _programs[key] = jax.jit(function, static_argnums=0).lower(structure, *example).compile()
            _seconds += time.perf_counter() - began
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        program = _programs[key]

    def run(*arrays: Any) -> Any:
        # The setting holds for one thread only, so each call enters it.
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, program(*arrays))

    return run


def padded_length(length: int) -> int:
    """A length a little above `length`, so that a few more days reuse the compiled code."""
    step = max(8, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def pad(values: np.ndarray, length: int | None = None) -> np.ndarray:
    """Lengthen the first axis by repeating its last entry."""
    extra = (length or padded_length(len(values))) - len(values)
    return np.concatenate([values, np.repeat(values[-1:], extra, axis=0)])


def in_batches(program: Callable[[np.ndarray], Any], rows: np.ndarray, size: int) -> Any:
    """Run a program that takes exactly `size` rows over any number of them, on all cores."""
    batches = [pad(rows[start : start + size], size) for start in range(0, len(rows), size)]
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *pool.map(program, batches))
    finally:
        pool.shutdown(cancel_futures=True)
