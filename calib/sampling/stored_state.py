"""Turn the sampler's state into a JSON header and plain arrays, and back. This defines the format of a checkpoint."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, get_type_hints

import numpy as np

from calib.sampling.chains import concatenate_draws
from calib.sampling.kernel import Chain, Transitions
from calib.sampling.regions import Region
from calib.sampling.state import SamplerPhase, State
from calib.sampling.warm_start import Mode

_STATE_KEYS = {
    "step_size": "step_size",
    "target_accept": "target_accept",
    "draws_in_phase": "done",
    "draws_since_start": "age",
    "spent": "spent",
    "gradients": "gradients",
    "seconds": "seconds",
    "extra_windows": "extra_windows",
    "retunings": "relearned",
    "discarded_draws": "discarded_draws",
    "discarded_divergences": "discarded_divergences",
    "ended_by": "ended_by",
}
"""Each field in memory, with its name in the header. Arrays are named after their fields, as in `made.position`."""
_NOT_IN_FORMAT_1 = {"extra_windows": 0, "discarded_divergences": 0, "unexplored": 0, "regions": 0}


def state_header(state: State) -> dict[str, Any]:
    """Return the parts of the state that go in the JSON header, under their stored names."""
    header = {stored: getattr(state, field) for field, stored in _STATE_KEYS.items()}
    plan = [list(phase) for phase in state.plan]
    return header | {"plan": plan, "unexplored": len(state.unexplored), "regions": len(state.regions)}


def state_arrays(state: State) -> dict[str, np.ndarray]:
    """Return the state's arrays, under their stored names."""
    arrays = {"factor": state.factor} | _arrays_of(state.chains, "chains")
    arrays |= _arrays_of(concatenate_draws(state.rounds), "made")
    for name, records in (("unexplored", state.unexplored), ("regions", state.regions)):
        for index, record in enumerate(records):
            arrays |= _arrays_of(record, f"{name}.{index}")
    return arrays


def restore_state(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> State:
    """Rebuild a state from what `state_header` and `state_arrays` returned, in this format or an earlier one."""
    plan = tuple(SamplerPhase(*entries) for entries in header["plan"])
    transitions = _restore(Transitions, "made", arrays)
    if "regions" not in header:
        # Format 1 kept no count of discarded draws, but they are those that were spent and are no longer held.
        chains, held = transitions.potential.shape
        discarded = header["spent"] - (0 if plan[0].is_warmup else held)
        header = {**header, **_NOT_IN_FORMAT_1, "discarded_draws": chains * discarded}

    return State(
        chains=_restore(Chain, "chains", arrays),
        factor=arrays["factor"],
        plan=plan,
        rounds=(transitions,),
        unexplored=tuple(_restore(Mode, f"unexplored.{index}", arrays) for index in range(header["unexplored"])),
        regions=tuple(_restore(Region, f"regions.{index}", arrays) for index in range(header["regions"])),
        **{field: header[stored] for field, stored in _STATE_KEYS.items()},
    )


def _arrays_of(value: Any, name: str) -> dict[str, np.ndarray]:
    """Flatten nested records into arrays, each named by its dotted path."""
    field_names = _field_names(type(value))
    if not field_names:
        return {name: np.asarray(value)}
    arrays: dict[str, np.ndarray] = {}
    for field in field_names:
        arrays |= _arrays_of(getattr(value, field), f"{name}.{field}")
    return arrays


def _restore(kind: Any, name: str, arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild a record of this `kind` from what `_arrays_of` returned."""
    field_names = _field_names(kind)
    if not field_names:
        return kind(arrays[name]) if kind in (int, float) else arrays[name]
    kinds = get_type_hints(kind)
    return kind(**{field: _restore(kinds[field], f"{name}.{field}", arrays) for field in field_names})


def _field_names(kind: Any) -> tuple[str, ...]:
    """Return the fields of a dataclass or a named tuple, and none for any other type."""
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else getattr(kind, "_fields", ())
