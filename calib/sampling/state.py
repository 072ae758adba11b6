"""Hold all that the sampler knows between two rounds of draws, which is all that a checkpoint must store."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from calib.limits import TREE_DEPTH
from calib.sampling.kernel import Chain, Transitions
from calib.sampling.regions import Region
from calib.sampling.target import Matrix
from calib.sampling.warm_start import Mode


class SamplerPhase(NamedTuple):
    """A run of draws in each chain, all with the same kernel. Checkpoints store these fields in this order."""

    kind: Literal["pilot", "metric", "learn", "step", "mix", "draw"]
    """What the draws are for: to explore a mode, to estimate a metric, to train a map, to adapt the step size alone,
    to spread the chains over the modes, or to be kept."""
    length: int
    """The number of draws in each chain."""
    label: str
    """The text of the progress bar."""
    space: Literal["dense", "latent", "jumps"] = "dense"
    """How the chains move: with the dense metric, behind one region's map, or behind all the maps with jumps."""
    region: int = 0
    """The index of that one region."""
    inverse_temperature: float = 1.0
    max_tree_depth: int = TREE_DEPTH
    """A limit that holds as well as the run's own."""

    @property
    def is_warmup(self) -> bool:
        return self.kind != "draw"


@dataclass(frozen=True)
class State:
    """The sampler's state between two rounds of draws."""

    chains: Chain
    """Their positions are in the space of the current phase."""
    factor: Matrix
    """A square root of the covariance that defines the dense metric."""
    step_size: float
    target_accept: float
    plan: tuple[SamplerPhase, ...]
    """The current phase, and those that are known to follow it. It is empty once sampling has ended."""
    rounds: tuple[Transitions, ...] = ()
    """The draws that are kept, or that warm-up will learn from next. Their positions and potentials are the target's.
    With the dense metric, their gradients are whitened by `factor`."""
    unexplored: tuple[Mode, ...] = ()
    """The modes from the search that have had no pilot run. During one, its mode is the first."""
    regions: tuple[Region, ...] = ()
    draws_in_phase: int = 0
    """The number of draws that each chain has made in the current phase."""
    draws_since_start: int = 0
    """The number of draws that each chain has made in all, including warm-up."""
    spent: int = 0
    """How many of those count against `max_draws`: all that were not for warm-up."""
    gradients: int = 0
    """The number of gradients evaluated in all chains, including those for warm-up and for discarded draws."""
    seconds: float = 0.0
    """How much of the budget has been spent."""
    extra_windows: int = 0
    """How many windows have been added since the chains were last placed at a mode, because the metric was far off."""
    retunings: int = 0
    """How often the sampler has been tuned again because the chains mixed poorly."""
    discarded_draws: int = 0
    """The number of draws, in all chains, that were made after warm-up and then discarded."""
    discarded_divergences: int = 0
    ended_by: str = ""
    """The `[sampler]` key whose budget ran out, if one did."""

    @property
    def phase(self) -> SamplerPhase:
        """The current phase."""
        return self.plan[0]

    @property
    def transitions(self) -> Transitions:
        """All the draws in `rounds`. This is for the end of a phase, when they have been joined into one."""
        (joined,) = self.rounds
        return joined

    def generator(self) -> np.random.Generator:
        """Return random numbers that depend on the state alone, so that a resumed fit gets the same ones."""
        return np.random.default_rng([int(self.chains.seed[0]), self.draws_since_start, self.gradients])
