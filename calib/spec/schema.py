"""The keys of run, model and priors files, and what each may hold."""

import datetime
import math
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, RootModel

from calib.spec import limits


def _value(value: Any) -> float | datetime.date | str:
    if isinstance(value, datetime.datetime):
        raise ValueError("give a date with no time of day, such as 2020-03-25")
    if isinstance(value, datetime.date | str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("give a number, a date, or an expression in quotes")
    if abs(value) > 1e308 and isinstance(value, int):
        raise ValueError("the number is too large")
    if math.isnan(value):
        raise ValueError("give a number")
    return float(value)


def _moment(value: Any) -> float | datetime.date:
    if isinstance(value, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", value):
        return datetime.date.fromisoformat(value)
    if isinstance(value, str | bool | list | dict) or isinstance(moment := _value(value), str) or moment in _ENDLESS:
        raise ValueError("give a date such as 2020-03-25, or a number if the data's time is a number")
    return moment


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_entry(value: Any) -> Any:
    return value if isinstance(value, dict) else {"value": value}


_ENDLESS = (math.inf, -math.inf)
Value = Annotated[float | datetime.date | str, PlainValidator(_value)]
Moment = Annotated[float | datetime.date, PlainValidator(_moment)]
Switch = Annotated[
    float | datetime.date | str | bool,
    PlainValidator(lambda value: value if isinstance(value, bool) else _value(value)),
]
Names = Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Kind = Literal["new", "cumulative", "current"]
NoiseName = Literal["negative_binomial", "poisson", "lognormal", "normal", "student_t", "binomial"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Described(Table):
    about: str = ""
    symbol: str = ""
    time: bool = False


class Bounded(Described):
    lower: Value | None = None
    upper: Value | None = None


class Declaration(Bounded):
    """A parameter in a model file."""

    default: Value | None = None


class Setting(Bounded):
    """A parameter in a run or priors file. `b = X` is short for `b = { value = X }`."""

    value: Value | None = None
    prior: str | None = None


class Quantity(Described):
    """A state's initial value or an output. `x = X` is short for `x = { value = X }`."""

    value: Value


Settings = dict[str, Annotated[Setting, BeforeValidator(_as_entry)]]
Quantities = dict[str, Annotated[Quantity, BeforeValidator(_as_entry)]]


class Schedule(Table):
    values: list[Value] | None = None
    prior: str | None = None
    changes: list[Value] = Field(default=[], max_length=limits.PHASES - 1)
    sharpness: Value | None = None
    about: str = ""
    symbol: str = ""


class Flow(Table):
    source: str | None = Field(default=None, alias="from")
    target: str | None = Field(default=None, alias="to")
    rate: Value
    about: str = ""


class Data(Table):
    file: str | None = None
    time: str | None = None
    first: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None


class Reporting(Table):
    """What a model file may say of a series."""

    kind: Kind | None = None
    of: str | None = None
    noise: NoiseName | None = None
    dispersion: Value | None = None
    sigma: Value | None = None
    df: Value | None = None
    autocorrelation: Switch | None = None
    scale: Literal["log", "linear"] | None = None
    offset: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    label: str | None = None


class Observe(Reporting, Data):
    column: str | None = None
    trials: str | None = None
    period: Positive | None = None
    carried: bool = False


class Forecast(Table):
    until: Moment | None = None
    days: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None


class Scenario(Table):
    """Every key besides these names a parameter or a schedule."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[list[Value], BeforeValidator(_as_list), Field(min_length=1)]]

    title: str = ""
    first: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None
    schedules: dict[str, Schedule] = {}


class Figure(Table):
    show: Names
    title: str = ""
    label: str = ""
    scenarios: Names = ["baseline"]
    measure: Literal["value", "difference", "ratio"] = "value"
    scale: Literal["auto", "linear", "log"] = "auto"
    points: str | None = None
    first: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None


class Sampler(Table):
    chains: int = Field(default=4, ge=2, le=limits.CHAINS)
    warmup: int = Field(default=500, ge=0, le=limits.DRAWS)
    draws: int | None = Field(default=None, ge=4)
    seed: int = Field(default=1, ge=0, lt=2**63)
    target_accept: float = Field(default=0.8, gt=0.2, lt=1)
    max_tree_depth: int = Field(default=10, ge=1, le=15)
    ess: int = Field(default=400, ge=400)
    max_draws: int = Field(default=10_000, ge=4)
    max_minutes: Positive = 10
    starts: int = Field(default=12, ge=1, le=1000)
    coordinates: bool = True


class Solver(Table):
    method: Literal["auto", "fixed", "adaptive", "stiff"] = "auto"
    substeps: int | None = Field(default=None, ge=1, le=1024)
    rtol: float = Field(default=1e-7, ge=1e-13, le=0.1)


class ModelFile(Table):
    title: str = ""
    about: str = ""
    kind: Literal["ode", "recurrence"] = "ode"
    t0: float = Field(default=0.0, allow_inf_nan=False)
    population: Value | None = None
    parameters: dict[str, Declaration] = {}
    schedules: dict[str, Schedule] = {}
    states: Quantities = Field(min_length=1)
    flows: dict[str, Flow] = Field(min_length=1)
    outputs: Quantities = {}
    observe: dict[str, Reporting] = {}
    coordinates: dict[str, str] = {}


class PriorsFile(RootModel[Settings]):
    pass


class RunFile(Table):
    title: str = ""
    about: str = ""
    model: str
    priors: str | None = None
    start: Moment | None = None
    data: Data = Data()
    observe: dict[str, Observe] = {}
    parameters: Settings = {}
    schedules: dict[str, Schedule] = {}
    outputs: Quantities = {}
    coordinates: dict[str, str] = {}
    forecast: Forecast = Forecast()
    scenarios: dict[str, Scenario] = {}
    figures: dict[str, Figure] = {}
    sampler: Sampler = Sampler()
    solver: Solver = Solver()
