"""Give each phase its kernel, and carry the chains from the space of one phase into that of the next."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from calib.config.schema import Sampler
from calib.sampling import dual_averaging
from calib.sampling.kernel import Kernel, Transitions, Tuning, run_nuts
from calib.sampling.latent import NO_TEMPERING, Jumps, Tempering, from_latent, latent_kernel
from calib.sampling.regions import Region
from calib.sampling.state import SamplerPhase, State
from calib.sampling.target import Target
from calib.sampling.transport import to_latent
from calib.sampling.warm_start import Points

_MIN_JUMP_WEIGHT = 0.02
"""Jumps to a mode are proposed at about this rate or more, in case its mass has been underestimated."""
_CEILING_SDS = 2
"""For a normal density, the ceiling lies this many standard deviations above the mean of the tempered potential."""


class Space(NamedTuple):
    """How the chains move in one phase."""

    kernel: Kernel
    tuning: Tuning
    to_target: Callable[[Transitions], Transitions]
    """Gives the kernel's transitions the positions and potentials of the target."""


def current_space(target: Target, state: State, settings: Sampler) -> Space:
    """Return how the chains move in the state's current phase."""
    phase = state.phase
    tuning = Tuning(
        factor=state.factor,
        target_accept=np.float64(state.target_accept),
        adapting=np.bool_(phase.is_warmup),
        max_tree_depth=np.int64(min(settings.max_tree_depth, phase.max_tree_depth)),
    )
    if phase.space == "dense":
        return Space(Kernel(run_nuts, target.density, target.data), tuning, lambda transitions: transitions)

    regions = state.regions
    transports = [region.transport for region in regions]
    tempering = _tempering(regions[phase.region], phase.inverse_temperature)
    jumps = None
    if phase.space == "jumps":
        step_sizes = np.array([region.step_size for region in regions])
        jumps = Jumps(np.maximum(shares_of(regions), _MIN_JUMP_WEIGHT), step_sizes)
    return Space(
        kernel=latent_kernel(target, transports, tempering, jumps),
        tuning=tuning._replace(factor=np.float64(phase.inverse_temperature**-0.5)),
        to_target=partial(from_latent, transports=transports, tempering=tempering),
    )


def shares_of(regions: Sequence[Region]) -> np.ndarray:
    """Return each region's share of the mass, as warm-up has estimated it."""
    return special.softmax([region.mode.log_mass for region in regions])


def begin(state: State, plan: Sequence[SamplerPhase], positions: Points, step_size: float) -> State:
    """Adopt a plan whose first phase has a new kernel, with the chains at these positions of the target."""
    first = plan[0]
    if first.space == "latent":
        latent = to_latent(state.regions[first.region].transport, positions, np).point
        positions = np.column_stack([latent, np.full(len(latent), first.region)])
    return _placed(state, plan, positions, step_size)


def begin_jumping(state: State, plan: Sequence[SamplerPhase]) -> State:
    """Adopt a plan with jumps. The chains start in different regions, so that they disagree if the jumps fail."""
    rng = state.generator()
    positions = []
    for chain in range(len(state.chains.seed)):
        index = chain % len(state.regions)
        region = state.regions[index]
        latent = to_latent(region.transport, rng.choice(region.positions), np).point
        positions.append(np.append(latent, index))
    return _placed(state, plan, np.array(positions), state.regions[0].step_size)


def _placed(state: State, plan: Sequence[SamplerPhase], positions: Points, step_size: float) -> State:
    chains = state.chains._replace(position=positions, averaging=dual_averaging.start(step_size, len(positions)))
    return replace(state, plan=tuple(plan), chains=chains, step_size=step_size, rounds=())


def _tempering(region: Region, inverse_temperature: float) -> Tempering:
    if inverse_temperature == 1:
        return NO_TEMPERING
    typical = np.median(region.potentials - to_latent(region.transport, region.positions, np).log_jacobian)
    # Above its minimum, a normal density's potential has a gamma distribution of this shape, scaled by the temperature.
    shape = region.positions.shape[1] / 2
    ceiling = typical - shape + (shape + _CEILING_SDS * np.sqrt(shape)) / inverse_temperature
    return Tempering(np.float64(inverse_temperature), np.float64(ceiling))
