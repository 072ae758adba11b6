"""A study's posterior as plain functions of NumPy arrays."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from calib.compiler import compiled, in_batches
from calib.dynamics.solve import Solver
from calib.likelihood.design import Data, Design
from calib.likelihood.model import pointwise, values_at
from calib.likelihood.prior_draws import Draws
from calib.likelihood.transform import unconstrain
from calib.spec.priors import Prior

Positions = Float[np.ndarray, "draw unknown"]
ByReport = Float[np.ndarray, "draw report"]

BATCH = 64


class Pointwise(NamedTuple):
    log_likelihood: ByReport
    mean: ByReport
    days: ByReport


@dataclass(frozen=True)
class Problem:
    design: Design
    data: Data

    def with_solver(self, solver: Solver) -> "Problem":
        return Problem(replace(self.design, solver=solver), self.data)

    def values(self, positions: np.ndarray) -> Draws:
        """Every constant of the model, at positions of the sampler whose last axis is the unknown."""
        free = dict(zip(self.design.unknowns, np.moveaxis(positions, -1, 0), strict=True))
        with np.errstate(all="ignore"):
            values, _ = values_at(self.design, self.data, free, np)
        return {name: np.broadcast_to(values[name], positions.shape[:-1]) for name, _ in self.design.parameters}

    def positions(self, draws: Draws) -> Positions:
        """The inverse of `values`."""
        design = self.design
        values = {**dict(zip(design.numbers, self.data.numbers, strict=True)), **draws}
        softness, coordinates = dict(zip(design.unknowns, self.data.softness, strict=True)), dict(design.coordinates)
        free = {
            name: unconstrain(prior, coordinates.get(name), softness[name], values, draws[name])
            for name, prior in design.parameters
            if isinstance(prior, Prior)
        }
        return np.stack([free[name] for name in design.unknowns], axis=-1)

    def pointwise(self, positions: Positions) -> list[Pointwise]:
        """For each series, at its fitted reports. Every number of fixed steps shares one program."""
        solver = self.design.solver
        design, substeps = replace(self.design, solver=replace(solver, substeps=1)), np.int64(solver.substeps)
        program = compiled(pointwise, design, np.zeros((BATCH, len(design.unknowns))), self.data, substeps)
        results = in_batches(lambda batch: program(batch, self.data, substeps), positions, BATCH)
        return [
            Pointwise(*(column[:, np.asarray(arrays.reported.real)] for column in columns))
            for columns, arrays in zip(results, self.data.series, strict=True)
        ]
