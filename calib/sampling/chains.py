"""Several chains on threads, with one step size and one metric learned from all of them."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from calib.compiler import compiled
from calib.sampling.kernel import STRETCH, ChainState, Transitions, Tuning, stretch
from calib.sampling.target import Matrix, Target, Vector

_WINDOWS = (0.1, 0.15, 0.25, 0.3)
"""Shares of the warm-up after each of which the metric is learned again. The rest settles the step size."""


class Chains:
    def __init__(
        self, target: Target, starts: Sequence[Vector], factor: Matrix, max_tree_depth: int, rng: np.random.Generator
    ) -> None:
        self.target, self.factor, self.target_accept = target, factor, 0.8
        self.step_size = 0.5 * target.size**-0.25
        self.gradients = 0
        self.on_draws: Callable[[int], None] = lambda count: None
        self.states = []
        for start in starts:
            potential, gradient = target(start)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            self.states.append(ChainState._make([start, np.float64(potential), gradient, key, self._averaging()]))
        example = (self.states[0], self._tuning(False), np.int64(0), target.data)
        self._stretch = compiled(stretch, (target.density, max_tree_depth), *example)

    def warm_up(self, count: int) -> None:
        earlier: list[Transitions] = []
        lengths = [int(share * count) for share in _WINDOWS]
        for length in filter(None, lengths):
            earlier = [*earlier[-1:], self.tune_step(length)]
            self.learn_metric(join(earlier))
        if count:
            self.tune_step(count - sum(lengths))

    def tune_step(self, count: int) -> Transitions:
        made = self._advance(count, adapting=True)
        self.step_size = float(np.exp(np.median([state.averaging[1] for state in self.states])))
        return made

    def draw(self, count: int) -> Transitions:
        """The next `count` draws, with the axes chain and draw."""
        return self._advance(count, adapting=False)

    def learn_metric(self, made: Transitions) -> None:
        """Whiten by the geometric mean of the draws' covariance and the inverse of their gradients' covariance.

        For a normal posterior that is exact after a few draws. For any other it lies between the posterior's width,
        which sets how far a path must go, and its curvature, which sets how long a step may be.
        """
        positions = _scatter(made.position @ np.linalg.inv(self.factor).T)
        gradients = _scatter(made.gradient @ self.factor)
        if np.isfinite(positions).all() and np.isfinite(gradients).all():
            root, inverse_root = _power(gradients, 0.5), _power(gradients, -0.5)
            self.factor = self.factor @ _power(inverse_root @ _power(root @ positions @ root, 0.5) @ inverse_root, 0.5)

    def _advance(self, count: int, *, adapting: bool) -> Transitions:
        tuning, stop = self._tuning(adapting), threading.Event()

        def run(chain: int) -> Transitions:
            state, parts = self.states[chain]._replace(averaging=self._averaging()), []
            for done in range(0, count, STRETCH):
                if stop.is_set():
                    break
                length = min(STRETCH, count - done)
                state, made = self._stretch(state, tuning, np.int64(length), self.target.data)
                parts.append(Transitions(*(column[None, :length] for column in made)))
                self.on_draws(length)
            self.states[chain] = state
            return join(parts)

        # XLA releases the GIL, so the threads run side by side.
        with ThreadPoolExecutor(len(self.states)) as pool:
            try:
                made = join(list(pool.map(run, range(len(self.states)))), axis=0)
            finally:
                stop.set()
        self.gradients += int(made.n_steps.sum())
        return made

    def _tuning(self, adapting: bool) -> Tuning:
        return Tuning._make(
            [self.factor, np.linalg.inv(self.factor), np.float64(self.target_accept), np.bool_(adapting)]
        )

    def _averaging(self) -> tuple[np.generic, ...]:
        log_step = np.log(self.step_size)
        return log_step, log_step, np.float64(0), np.int64(0), log_step


def join(parts: Sequence[Transitions], axis: int = 1) -> Transitions:
    return Transitions(*(np.concatenate(columns, axis=axis) for columns in zip(*parts, strict=True)))


def _scatter(values: np.ndarray) -> Matrix:
    """The covariance within chains, which may sit in different modes, drawn a little towards the identity."""
    centred = (values - values.mean(axis=1, keepdims=True)).reshape(-1, values.shape[-1])
    return (centred.T @ centred + 5 * np.eye(values.shape[-1])) / (len(centred) + 5)


def _power(matrix: Matrix, exponent: float) -> Matrix:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(eigenvalues, 1e-12) ** exponent) @ vectors.T
