"""Run several chains at once: each on a thread of its own, or in lockstep on one or more devices."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from calib.jit.compiler import compiled, on_device
from calib.sampling import dual_averaging
from calib.sampling.kernel import (
    MAX_DRAWS_PER_CALL,
    Chain,
    Kernel,
    Transitions,
    Tuning,
    columns_for,
    draw_range,
    run_in_lockstep,
    unpack_rows,
)


class _Worker(NamedTuple):
    """What one thread runs."""

    chain_indices: Any
    """The index of a single chain, or an array of the indices of chains that run in lockstep."""
    program: Callable[..., Any]
    data: Any
    """The density's data, on the device that runs the program."""


class ChainRunner:
    """A context manager that holds the compiled programs and the threads that advance a set of chains.

    The chains are divided among `devices`, and run in lockstep on each. With no `devices`, each chain has a thread on
    the CPU. XLA releases the GIL, so the threads run in parallel.
    """

    def __init__(self, kernel: Kernel, chains: Chain, tuning: Tuning, devices: Sequence[Any] = ()) -> None:
        def worker(function: Callable[..., Any], structure: Hashable, chain_indices: Any, device: Any) -> _Worker:
            data = on_device(kernel.data, device)
            example = (_select_chains(chains, chain_indices), tuning, draw_range(draws_before=0, count=0), data)
            program = compiled(function, structure, *example, device=device)
            return _Worker(chain_indices=chain_indices, program=program, data=data)

        chain_count, size = chains.position.shape
        if devices:
            groups = np.array_split(np.arange(chain_count), min(len(devices), chain_count))
            self._workers = [
                worker(run_in_lockstep, (kernel.run, kernel.density), group, device)
                for group, device in zip(groups, devices, strict=False)
            ]
        else:
            self._workers = [worker(kernel.run, kernel.density, index, None) for index in range(chain_count)]
        self._columns = columns_for(size)
        self._pool = ThreadPoolExecutor(len(self._workers))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def advance(self, chains: Chain, tuning: Tuning, draws_before: int, count: int) -> tuple[Chain, Transitions]:
        """Make `count` more draws in chains that have each made `draws_before`. Return the chains and the draws."""

        def run(worker: _Worker) -> tuple[np.ndarray, np.ndarray]:
            """Return the worker's rows and its dual averaging, both with a first axis for the chain."""
            chain = _select_chains(chains, worker.chain_indices)
            blocks = []
            for done in range(0, count, MAX_DRAWS_PER_CALL):
                length = min(MAX_DRAWS_PER_CALL, count - done)
                draws = draw_range(draws_before=draws_before + done, count=length)
                rows, averaging = worker.program(chain, tuning, draws, worker.data)
                blocks.append(rows[..., 1 : length + 1, :])  # Row 0 is the starting point.
                chain = Chain(position=rows[..., length, self._columns.position], seed=chain.seed, averaging=averaging)
            all_rows = np.concatenate(blocks, axis=-2).reshape(-1, count, rows.shape[-1])
            return all_rows, averaging.reshape(-1, dual_averaging.PACKED_SIZE)

        rows_by_worker, averaging_by_worker = zip(*self._pool.map(run, self._workers), strict=True)
        transitions = unpack_rows(np.concatenate(rows_by_worker), self._columns)
        advanced = chains._replace(position=transitions.position[:, -1], averaging=np.concatenate(averaging_by_worker))
        return advanced, transitions


def concatenate_draws(rounds: Sequence[Transitions]) -> Transitions:
    """Join consecutive rounds of draws from the same chains."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *rounds)


def _select_chains(chains: Chain, indices: Any) -> Chain:
    return jax.tree.map(lambda values: values[indices], chains)
