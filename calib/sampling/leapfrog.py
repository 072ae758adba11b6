"""Take one step along a Hamiltonian trajectory, in as many leapfrog steps as the density needs just there.

This is the step of WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025), in its deterministic form. A step that changes
the energy by too much is made again as 2, 4, 8, ... leapfrog steps of the same total length. The step counts only if
the same search, run backwards from its end, arrives at the same number. Steps that count are then a reversible map that
preserves volume, just as plain leapfrog steps are, so NUTS built on them keeps the posterior exactly.

Where the step size suits the density, the first leapfrog step is accepted, and the search costs nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

MAX_ENERGY_ERROR = 1000.0
"""A transition diverges when the energy changes by more than this."""
MAX_HALVINGS = 10

_TOLERANCE = 2.0
"""A step is halved while the energy along it varies by more than this."""
_SETTLED = 0.05
"""An error that a halving changes by less than this fraction is a jump in the density, which no halving removes."""
_HALVINGS_AT_A_WALL = 4
"""After this many halvings, an accurate path that runs into a point with no density has met the edge of the support."""

Vector = Float[Array, " unknown"]
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]


class Point(NamedTuple):
    """A point in phase space. The momentum and the gradient are whitened by the metric."""

    position: Vector
    momentum: Vector
    gradient: Vector
    potential: Scalar


class Hamiltonian(NamedTuple):
    """The dynamics that a trajectory follows."""

    potential_and_gradient: Callable[[Vector], Any]
    factor: Array
    """A square root of the covariance that defines the metric, or a number for a multiple of the identity."""


class Step(NamedTuple):
    """The outcome of one step."""

    end: Point
    halvings: Count
    error: Scalar
    """The range of the energy along the step. It is infinite if the step met a point with no finite density."""
    is_reversible: Flag
    gradients: Count
    """The number of gradients evaluated, including those of the attempts that were not kept."""


class _Path(NamedTuple):
    """A run of equal leapfrog steps."""

    end: Point
    steps: Count
    lowest_energy: Scalar
    highest_energy: Scalar
    is_finite: Flag


class _Search(NamedTuple):
    """The state of the search for the number of halvings, after its latest attempt."""

    end: Point
    halvings: Count
    error: Scalar
    has_stopped: Flag
    gradients: Count


def energy(point: Point) -> Scalar:
    """Return the Hamiltonian: the potential plus the kinetic energy."""
    return point.potential + (point.momentum**2).sum() / 2


def adaptive_step(hamiltonian: Hamiltonian, start: Point, length: Scalar, max_halvings: Count) -> Step:
    """Take a step of this `length`, which is negative to go backwards in time.

    The search forwards and the search backwards are two passes of one loop, so that the model is compiled only once.
    """

    def needs_another_search(passes_and_step: tuple[Count, Step]) -> Flag:
        passes, step = passes_and_step
        needs_check = (step.halvings > 0) & (step.error <= MAX_ENERGY_ERROR)
        return (passes == 0) | ((passes == 1) & needs_check)

    def search(passes_and_step: tuple[Count, Step]) -> tuple[Count, Step]:
        passes, step = passes_and_step
        is_forwards = passes == 0
        # A path within the tolerance is within it backwards too, so only the coarser ones need to be tried.
        is_accurate = step.error <= _TOLERANCE
        last_attempt = jnp.where(is_forwards, max_halvings, step.halvings - is_accurate)
        found = _search(hamiltonian, step.end, jnp.where(is_forwards, length, -length), last_attempt, max_halvings)

        gradients = step.gradients + found.gradients
        forwards = Step(found.end, found.halvings, found.error, is_reversible=jnp.array(True), gradients=gradients)
        stops_alike = found.has_stopped & (found.halvings == step.halvings)
        checked = step._replace(is_reversible=jnp.where(is_accurate, ~found.has_stopped, stops_alike))
        return passes + 1, select(is_forwards, forwards, checked._replace(gradients=gradients))

    zero = jnp.zeros((), int)
    unmoved = Step(end=start, halvings=zero, error=jnp.zeros(()), is_reversible=jnp.array(True), gradients=zero)
    _, step = jax.lax.while_loop(needs_another_search, search, (zero, unmoved))
    return step


def select(condition: Flag, if_true: Any, if_false: Any) -> Any:
    """Choose between two records of arrays."""
    return jax.tree.map(lambda *choices: jax.lax.select(condition, *choices), if_true, if_false)


def _search(
    hamiltonian: Hamiltonian, start: Point, length: Scalar, last_attempt: Count, max_halvings: Count
) -> _Search:
    """Halve the leapfrog steps until that is no longer needed or no longer helps, or up to `last_attempt` times."""

    def attempt(previous: _Search) -> _Search:
        halvings = previous.halvings + 1
        path = _integrate(hamiltonian, start, length, steps=1 << halvings)
        energy_range = path.highest_energy - path.lowest_energy
        error = jnp.where(path.is_finite, energy_range, jnp.inf)

        is_accurate = energy_range <= _TOLERANCE
        meets_wall = is_accurate & (halvings >= _HALVINGS_AT_A_WALL)
        has_settled = (error <= MAX_ENERGY_ERROR) & (jnp.abs(error - previous.error) < _SETTLED * error)
        has_stopped = (is_accurate & path.is_finite) | meets_wall | has_settled | (halvings == max_halvings)
        return _Search(path.end, halvings, error, has_stopped, gradients=previous.gradients + path.steps)

    untried = _Search(
        end=start,
        halvings=jnp.array(-1, int),
        error=jnp.array(jnp.inf, float),
        has_stopped=jnp.array(False),
        gradients=jnp.zeros((), int),
    )
    return jax.lax.while_loop(lambda found: ~found.has_stopped & (found.halvings < last_attempt), attempt, untried)


def _integrate(hamiltonian: Hamiltonian, start: Point, length: Scalar, steps: Count) -> _Path:
    """Cover `length` in this many leapfrog steps. Stop early if they diverge."""

    def goes_on(path: _Path) -> Flag:
        return (path.steps < steps) & path.is_finite & (path.highest_energy - path.lowest_energy <= MAX_ENERGY_ERROR)

    def extend(path: _Path) -> _Path:
        end = _leapfrog(hamiltonian, path.end, length / steps)
        end_energy = energy(end)
        is_finite = jnp.isfinite(end_energy)
        finite_energy = jnp.where(is_finite, end_energy, path.lowest_energy)
        return _Path(
            end=end,
            steps=path.steps + 1,
            lowest_energy=jnp.minimum(path.lowest_energy, finite_energy),
            highest_energy=jnp.maximum(path.highest_energy, finite_energy),
            is_finite=is_finite,
        )

    start_energy = energy(start)
    empty = _Path(start, jnp.zeros((), int), start_energy, start_energy, is_finite=jnp.array(True))
    return jax.lax.while_loop(goes_on, extend, empty)


def _leapfrog(hamiltonian: Hamiltonian, point: Point, step: Scalar) -> Point:
    momentum = point.momentum - step / 2 * point.gradient
    position = point.position + step * _product(hamiltonian.factor, momentum)
    potential, gradient = hamiltonian.potential_and_gradient(position)
    gradient = _product(hamiltonian.factor.T, gradient)
    momentum = momentum - step / 2 * gradient
    return Point(position=position, momentum=momentum, gradient=gradient, potential=potential)


def _product(factor: Array, vector: Vector) -> Vector:
    # A matrix product is written as a sum, which fuses with its neighbours. A dot product does not.
    return (factor * vector).sum(axis=1) if factor.ndim else factor * vector
