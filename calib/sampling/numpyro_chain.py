"""Step one chain of NumPyro's NUTS, a transition at a time, so that it can be stopped after any of them.

The chain moves in coordinates that are whitened by a Laplace approximation. That linear map is its first mass matrix,
and it keeps NumPyro's regularisation of later ones, towards a small multiple of the identity, from swamping a
parameter that is tightly determined.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from calib.config.schema import Sampler
from calib.jit.compiler import compiled, on_device
from calib.jit.fuse_loop import as_one_loop, inlined
from calib.sampling.kernel import Density, Transitions
from calib.sampling.target import Target, Vector
from calib.sampling.warm_start import Mode

HMCState = Any
"""NumPyro's state of a chain, without its random keys."""


class Draw(NamedTuple):
    """One draw, with NumPyro's statistics for it."""

    position: Vector
    gradient: Vector
    potential: float
    energy: float
    acceptance_rate: float
    n_steps: int
    diverging: bool


@dataclass(frozen=True)
class _Kernel:
    """What the compiled programs depend on."""

    density: Density
    warmup: int
    target_accept: float
    max_tree_depth: int


class _Problem(NamedTuple):
    """The arrays that define the whitened density. A position is `centre + factor @ whitened`."""

    centre: Any
    factor: Any
    data: Any
    one: Any
    """Always 1: see `as_one_loop`."""


class _Point(NamedTuple):
    """A whitened position, with the potential and its gradient there."""

    whitened: Any
    potential: Any
    gradient: Any


class NumpyroChain:
    """A chain that starts at `start`, in coordinates whitened at `mode`."""

    def __init__(self, target: Target, mode: Mode, settings: Sampler, start: Vector, rng: np.random.Generator) -> None:
        self.draws: list[Draw] = []
        self.gradients = 0
        self._mode = mode
        self._seed = rng.integers(2**63, dtype=np.int64)
        self._kernel = _Kernel(target.density, settings.warmup, settings.target_accept, settings.max_tree_depth)
        self._problem = on_device(_Problem(mode.position, mode.factor, target.data, np.int64(1)))

        potential, gradient = target(start)
        whitened = np.linalg.solve(mode.factor, start - mode.position)
        point = _Point(whitened, np.float64(potential), gradient @ mode.factor)
        self._state = compiled(_initial_state, self._kernel, point)(point)
        self._program = compiled(_transition, self._kernel, self._state, self._seed, self._problem)

    @property
    def step_size(self) -> float:
        return float(self._state.adapt_state.step_size)

    def warm_up(self) -> None:
        """Make a transition whose draw is not kept."""
        self._advance()

    def end_warmup(self) -> None:
        """Stop adapting. If warm-up was cut short, the step size is its average so far, as it would be at the end."""
        state = self._state
        if state.i >= self._kernel.warmup:
            return
        adaptation = state.adapt_state
        _, mean_log_step, _, steps_averaged, _ = adaptation.ss_state
        if steps_averaged:
            adaptation = adaptation._replace(step_size=np.exp(mean_log_step))
        self._state = state._replace(i=np.full_like(state.i, self._kernel.warmup), adapt_state=adaptation)

    def draw(self) -> None:
        """Make a transition, and add its draw to `draws`."""
        self._advance()
        state = self._state
        draw = Draw(
            position=self._mode.position + self._mode.factor @ state.z,
            gradient=state.z_grad.copy(),
            potential=float(state.potential_energy),
            energy=float(state.energy),
            acceptance_rate=float(state.accept_prob),
            n_steps=int(state.num_steps),
            diverging=bool(state.diverging),
        )
        self.draws.append(draw)

    def _advance(self) -> None:
        self._state = self._program(self._state, self._seed, self._problem)
        self.gradients += int(self._state.num_steps)


def as_transitions(chains: Sequence[Sequence[Draw]]) -> Transitions:
    """Arrange the draws of equally long chains as arrays."""
    fields = {name: np.array([[getattr(draw, name) for draw in chain] for chain in chains]) for name in Draw._fields}
    return Transitions(
        **fields,
        tree_depth=np.log2(fields["n_steps"]).astype(int) + 1,
        # NumPyro does not say whether a transition diverged because the density was undefined.
        failed=np.zeros_like(fields["diverging"]),
    )


def _initial_state(kernel: _Kernel, point: _Point) -> HMCState:
    state, _ = _numpyro_nuts(kernel, potential=None, point=point)
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


def _transition(kernel: _Kernel, state: HMCState, seed: Array, problem: _Problem) -> HMCState:
    """Make one transition, whose random numbers depend only on the seed and its number."""
    point = _Point(state.z, state.potential_energy, state.z_grad)
    _, sample_kernel = _numpyro_nuts(kernel, _whitened_potential(kernel.density, problem), point)
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), state.i)
    return sample_kernel(state._replace(rng_key=key))._replace(rng_key=None)


def _numpyro_nuts(
    kernel: _Kernel, potential: Callable[[Array], Array] | None, point: _Point
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """Return the state of a chain that starts at `point`, and NumPyro's function from one state to the next."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    init_kernel, sample_kernel = hmc(potential, algo="NUTS")
    # This also configures `sample_kernel`. Given the potential and its gradient, it does not evaluate the model.
    state = init_kernel(
        ParamInfo(*point),
        kernel.warmup,
        # For a whitened normal density, the best step size falls as the fourth root of the dimension.
        step_size=0.5 * len(point.whitened) ** -0.25,
        dense_mass=True,
        target_accept_prob=kernel.target_accept,
        trajectory_length=None,
        max_tree_depth=kernel.max_tree_depth,
    )
    return state, sample_kernel


def _whitened_potential(density: Density, problem: _Problem) -> Callable[[Array], Array]:
    """Return the potential as a function of the whitened position. It is infinite wherever it is undefined.

    NumPyro's loops are not compiled into one native function, so the model and its gradient get a loop that is.
    """

    def value_and_gradient(position: Array, data: Any) -> tuple[Array, Array]:
        return inlined(jax.value_and_grad(lambda at: density.potential(density.structure, at, data)), position)

    @jax.custom_jvp
    def potential(position: Array) -> Array:
        return density.potential(density.structure, position, problem.data)

    @potential.defjvp
    def _with_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = as_one_loop(value_and_gradient, problem.one, *primals, problem.data)
        return jnp.where(jnp.isfinite(value), value, jnp.inf), gradient @ tangents[0]

    return lambda whitened: potential(problem.centre + problem.factor @ whitened)
