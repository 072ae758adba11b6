"""Run many NUTS transitions of one chain in a single compiled program, with a dense metric.

Everything that adapts is an argument, so the search for modes, warm-up and sampling all share that program.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from calib.jit.fuse_loop import inlined
from calib.sampling import dual_averaging, nuts, random
from calib.sampling.leapfrog import MAX_ENERGY_ERROR, Hamiltonian, Point, energy

MAX_DRAWS_PER_CALL = 127
NO_DENSITY = 1e300
"""The potential that is recorded for a starting point where the potential or its gradient is not finite."""

_STATISTIC_TYPES = {
    "potential": float,
    "energy": float,
    "acceptance_rate": float,
    "n_steps": int,
    "tree_depth": int,
    "diverging": bool,
    "failed": bool,
}
"""The scalar fields of `Transitions`, in the order in which they follow the position and the gradient in a row."""

# The two entries of a draw range.
_DRAWS_BEFORE = 0
_DRAW_COUNT = 1


@dataclass(frozen=True)
class Density:
    """A density to sample, given by `potential(structure, position, data)`, which is minus its log.

    Equal densities share compiled code.
    """

    potential: Callable[[Any, Any, Any], Any]
    structure: Hashable


class Kernel(NamedTuple):
    """A way to advance a chain: `run`, which takes the arguments of `run_nuts`, with the density and data for it."""

    run: Callable[..., Any]
    density: Density
    data: Any


class Chain(NamedTuple):
    """The state of one chain, or of several if each field has a first axis for the chain."""

    position: Any
    seed: Any
    averaging: Any
    """A `DualAveraging`, packed into one array."""


class Tuning(NamedTuple):
    """The settings of NUTS that all chains share."""

    factor: Any
    """A square root of the covariance that defines the metric, or a number for a multiple of the identity."""
    target_accept: Any
    adapting: Any
    """Whether the step size adapts."""
    max_tree_depth: Any


class Transitions(NamedTuple):
    """Draws, with the sampler's statistics for each. The first two axes of every field are the chain and the draw."""

    position: Any
    gradient: Any
    """The gradient of the potential, whitened by the metric."""
    potential: Any
    energy: Any
    acceptance_rate: Any
    n_steps: Any
    """The number of gradients that the transition evaluated."""
    tree_depth: Any
    diverging: Any
    failed: Any
    """Whether the transition diverged at a point with no finite density, such as a failed solve."""

    def last(self, count: int) -> "Transitions":
        """Return the last `count` draws of each chain."""
        return Transitions(*(field[:, -count:] for field in self))

    def of_chains(self, chosen: Any) -> "Transitions":
        return Transitions(*(field[chosen] for field in self))


class Columns(NamedTuple):
    """Where the parts of a transition lie in a row that `run_nuts` returns."""

    position: slice
    gradient: slice
    potential: int
    """The first of the scalar statistics."""


class _Run(NamedTuple):
    """The state of the loop over transitions."""

    point: Point
    rows: Float[Array, "row column"]
    averaging: Float[Array, " packed"]


def run_nuts(
    density: Density, chain: Chain, tuning: Tuning, draws: Int[Array, "2"], data: Any
) -> tuple[Float[Array, "row column"], Float[Array, " packed"]]:
    """Run one chain, and return its transitions as rows, with the state of the dual averaging after them.

    `draws` comes from `draw_range`. Row 0 describes the starting point, a row for each draw follows, and the rest is
    padding. A draw's random numbers depend only on the seed and the draw's number, so the results are the same
    however a chain is divided into calls.
    """
    size = len(chain.position)

    def potential(position: Array) -> Array:
        return density.potential(density.structure, position, data)

    hamiltonian = Hamiltonian(partial(inlined, jax.value_and_grad(potential)), tuning.factor)

    def draw(row_number: Array, run: _Run) -> _Run:
        # Row 0 is one step of length 0, which finds the start's gradient without compiling a second copy of the model.
        step_size = jnp.where(row_number > 0, dual_averaging.step_size(run.averaging), 0.0)
        max_depth = jnp.where(row_number > 0, tuning.max_tree_depth, 1)
        key = random.fold(chain.seed, draws[_DRAWS_BEFORE] + row_number)
        tree, depth = nuts.transition(hamiltonian, run.point, step_size, max_depth, key)
        return _Run(
            point=tree.proposal,
            rows=nuts.set_row(run.rows, as_row(tree, depth), row_number),
            averaging=jnp.where(row_number > 0, adapted(run.averaging, tuning, tree), run.averaging),
        )

    initial = _Run(point=unevaluated(chain.position), rows=empty_rows(size), averaging=chain.averaging)
    final = jax.lax.fori_loop(0, draws[_DRAW_COUNT] + 1, draw, initial)
    return final.rows, final.averaging


def run_in_lockstep(
    run_and_density: tuple[Callable[..., Any], Density],
    chains: Chain,
    tuning: Tuning,
    draws: Int[Array, "2"],
    data: Any,
) -> Any:
    """Run a kernel for many chains as one vectorised program, which is what a GPU needs."""
    run, density = run_and_density
    return jax.vmap(lambda chain: run(density, chain, tuning, draws, data))(chains)


def draw_range(*, draws_before: int, count: int) -> Int[np.ndarray, "2"]:
    """Ask `run_nuts` for `count` more draws from a chain that has made `draws_before`."""
    return np.array([draws_before, count], np.int64)


def columns_for(size: int) -> Columns:
    """Return the layout of a row, for a density with `size` unknowns."""
    return Columns(position=slice(0, size), gradient=slice(size, 2 * size), potential=2 * size)


def unpack_rows(rows: Float[np.ndarray, "chain draw column"], columns: Columns) -> Transitions:
    """Split rows from `run_nuts` into named arrays, each of its proper type."""
    statistics: dict[str, np.ndarray] = {
        name: rows[..., columns.potential + offset].astype(dtype)
        for offset, (name, dtype) in enumerate(_STATISTIC_TYPES.items())
    }
    return Transitions(position=rows[..., columns.position], gradient=rows[..., columns.gradient], **statistics)


def unevaluated(position: Array) -> Point:
    """Return a point that any with a finite density will replace, so that a step of length 0 evaluates it."""
    zeros = jnp.zeros_like(position)
    return Point(position=position, momentum=zeros, gradient=zeros, potential=jnp.array(NO_DENSITY, float))


def adapted(averaging: Array, tuning: Tuning, tree: nuts.Tree) -> Array:
    """Return the state of the dual averaging after a transition."""
    updated = dual_averaging.update(averaging, tuning.target_accept - _acceptance_rate(tree))
    return jnp.where(tuning.adapting, updated, averaging)


def empty_rows(size: int) -> Float[Array, "row column"]:
    """Return room for the rows of one call, for positions with `size` entries."""
    return jnp.zeros((MAX_DRAWS_PER_CALL + 1, 2 * size + len(_STATISTIC_TYPES)))


def as_row(tree: nuts.Tree, depth: Array) -> Float[Array, " column"]:
    """Pack a finished transition into one row of floats."""
    point = tree.proposal
    statistics = {
        "potential": point.potential,
        "energy": energy(point),
        "acceptance_rate": _acceptance_rate(tree),
        "n_steps": tree.gradients,
        "tree_depth": depth,
        "diverging": tree.energy_error > MAX_ENERGY_ERROR,
        "failed": tree.energy_error == jnp.inf,
    }
    scalars = jnp.array([statistics[name] for name in _STATISTIC_TYPES], float)
    return jnp.concatenate([point.position, point.gradient, scalars])


def _acceptance_rate(tree: nuts.Tree) -> Array:
    return tree.acceptance_sum / tree.steps
