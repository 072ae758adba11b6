"""Take one step of a method with an error estimate, and pass gradients back through that step.

There are two methods: the explicit 5(4) pair Tsit5 (Tsitouras 2011), and for stiff systems the L-stable Rosenbrock
5(4) pair Rodas5P (Steinebach 2023). Both are written as Hairer and Wanner (1996, IV.7) write a Rosenbrock method.
With the Jacobian J, stage i of a step of size h solves

    (1 / (gamma h) - J) k[i] = f(t + c[i] h, y + a[i] . k) + coupling[i] . k / h + d[i] h df/dt

In an explicit method gamma is 1, and J, the coupling and d are left out. The stages are a loop, so that the model is
compiled once and not once for each stage. The linear algebra is plain arithmetic: a call to LAPACK would cost more than
a small system's whole step, and would keep the program from being compiled as one function or stored.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
States = Float[Array, " state"]
Vector = Float[Array, " state+flow"]
"""The states, followed by the amounts of the flows that are integrated. No rate depends on an amount."""
Field = Callable[[Any, Scalar, States], Vector]
"""A function of the parameters, the time and the states, which returns the rates of change of the whole vector."""

ORDER = 5


class Scheme(NamedTuple):
    """The coefficients of a method, named as in the equation above."""

    is_implicit: bool
    gamma: float
    a: Float[np.ndarray, "stage stage"]
    c: Float[np.ndarray, " stage"]
    coupling: Float[np.ndarray, "stage stage"]
    d: Float[np.ndarray, " stage"]
    error: Float[np.ndarray, " stage"]
    """The weights of the stages in the error estimate."""
    interpolant: Float[np.ndarray, "term stage"]
    """Their weights in each term of the interpolant: see `basis`. The first term is the change over the whole step."""


class Step(NamedTuple):
    """A step that has been taken, with what the backward pass needs of it."""

    time: Scalar
    size: Scalar
    states: States
    """At the start of the step."""
    stages: Float[Array, "stage state+flow"]
    inverse: Float[Array, "state state+flow"] | None
    """See `_invert`. An explicit method has none."""


class Gradients(NamedTuple):
    """Gradients with respect to what a step depends on. Its time and size are held fixed."""

    parameters: Any
    states: States


def _square(rows: Sequence[Sequence[float]]) -> Float[np.ndarray, "stage stage"]:
    """Return the strictly lower triangular matrix that has these rows after its first."""
    matrix = np.zeros((len(rows) + 1, len(rows) + 1))
    for index, row in enumerate(rows, start=1):
        matrix[index, :index] = row
    return matrix


def _tsit5() -> Scheme:
    """Return Tsit5, with the cubic through the ends of the step and their slopes as its interpolant."""
    tableau = diffrax.Tsit5.tableau
    a = _square([row.tolist() for row in tableau.a_lower])
    change = a[-1]
    first_stage, *_, last_stage = np.eye(len(a))
    return Scheme(
        is_implicit=False,
        gamma=1.0,
        a=a,
        c=np.append(0.0, tableau.c),
        coupling=np.zeros_like(a),
        d=np.zeros(len(a)),
        error=np.asarray(tableau.b_error),
        interpolant=np.array([change, first_stage - change, 2 * change - first_stage - last_stage, 0 * change]),
    )


def _rodas5p() -> Scheme:
    """Return Rodas5P, with its interpolant of fourth order."""
    # fmt: off
    sixth = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
    a = [
        (3.0,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        sixth,
        (*sixth, 1),
        (*sixth, 1, 1),
    ]
    coupling = [
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
         -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
         -54.66780262877968, -9.48861652309627),
    ]
    interpolant = [
        (*sixth, 1, 1, 1),
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
         1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
         15.98066361424651, -6.789040303419874, -6.710236069923372),
        (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
         -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ]
    c = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
    d = (0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
    # fmt: on
    return Scheme(
        is_implicit=True,
        gamma=d[0],
        a=_square(a),
        c=np.array(c),
        coupling=_square(coupling),
        d=np.array(d),
        error=np.eye(len(c))[-1],
        interpolant=np.array(interpolant),
    )


SCHEMES = {"adaptive": _tsit5(), "stiff": _rodas5p()}
"""The scheme of each `Solver.method` that adapts its steps."""


def basis(fraction: Scalar) -> Float[Array, " term"]:
    """Return the weight of each term of the interpolant, this fraction of the way through a step."""
    bulge = fraction * (1 - fraction)
    return jnp.stack([fraction, bulge, bulge * fraction, bulge * fraction**2])


def combine(weights: Any, rows: Array) -> Array:
    """Return `weights @ rows`, written so that the compiler calls no library for it."""
    return (weights[..., None] * rows).sum(axis=-2)


def entry(array: Any, index: Any) -> Array:
    """Return `array[index]`, for a traced index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(array, index.astype(jnp.uint32), keepdims=False)


def with_entry(array: Array, index: Any, value: Any) -> Array:
    """Return `array.at[index].set(value)`, without the scatter that would keep a loop from being compiled whole."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index.astype(jnp.uint32), axis=0)


def take_step(
    scheme: Scheme, field: Field, parameters: Any, time: Scalar, size: Scalar, vector: Vector, count: int
) -> Step:
    """Compute the stages of one step. The first `count` entries of `vector` are the states."""
    states = vector[:count]
    inverse = None
    if scheme.is_implicit:
        time_slope, jacobian = _derivatives(field, parameters, time, states)
        inverse = _invert(jacobian, scheme.gamma * size)

    def add_stage(index: Any, stages: Array) -> Array:
        stage_time = time + entry(scheme.c, index) * size
        stage_states = states + combine(entry(scheme.a, index), stages)[:count]
        slopes = field(parameters, stage_time, stage_states)
        if inverse is None:
            return with_entry(stages, index, size * slopes)

        slopes += combine(entry(scheme.coupling, index), stages) * (1 / size)
        slopes += entry(scheme.d, index) * size * time_slope
        stage = combine(slopes[:count], inverse) + _amounts_only(scheme.gamma * size * slopes, count)
        return with_entry(stages, index, stage)

    stages = jax.lax.fori_loop(0, len(scheme.c), add_stage, jnp.zeros((len(scheme.c), len(vector))))
    return Step(time=time, size=size, states=states, stages=stages, inverse=inverse)


def pull_back(
    scheme: Scheme, field: Field, parameters: Any, step: Step, stage_gradients: Array, so_far: Gradients
) -> Gradients:
    """Add to `so_far` the gradients that reach the parameters and the states by way of a step's stages.

    Each stage's equation is differentiated as it stands, so nothing is differentiated through the matrix's inverse.
    """
    count = len(step.states)
    stage_count = len(scheme.c)

    def undo_stage(done: Any, carry: tuple[Array, Gradients]) -> tuple[Array, Gradients]:
        stage_gradients, so_far = carry
        index = stage_count - 1 - done
        a = entry(scheme.a, index)
        offset = combine(a, step.stages)[:count]

        def right_side(parameters: Any, states: States, stage_states: States) -> Vector:
            slopes = field(parameters, step.time + entry(scheme.c, index) * step.size, stage_states)
            if not scheme.is_implicit:
                return slopes
            direction = (entry(scheme.d, index) * step.size, entry(step.stages, index)[:count])
            _, linear_terms = jax.jvp(lambda *point: field(parameters, *point), (step.time, states), direction)
            return slopes + linear_terms

        gradient = entry(stage_gradients, index)
        multipliers = scheme.gamma * step.size * gradient
        if step.inverse is not None:
            multipliers = jnp.concatenate([(step.inverse * gradient).sum(axis=1), multipliers[count:]])
            stage_gradients += entry(scheme.coupling, index)[:, None] * (multipliers * (1 / step.size))

        _, transpose = jax.vjp(right_side, parameters, step.states, step.states + offset)
        by_parameters, by_states, by_stage_states = transpose(multipliers)
        stage_gradients += a[:, None] * jnp.pad(by_stage_states, (0, len(gradient) - count))
        return stage_gradients, jax.tree.map(jnp.add, so_far, Gradients(by_parameters, by_states + by_stage_states))

    _, gradients = jax.lax.fori_loop(0, stage_count, undo_stage, (stage_gradients, so_far))
    return gradients


def _amounts_only(vector: Vector, count: int) -> Vector:
    """Return the vector with zeros in place of the states."""
    return jnp.where(np.arange(len(vector)) < count, 0.0, vector)


def _derivatives(
    field: Field, parameters: Any, time: Scalar, states: States
) -> tuple[Vector, Float[Array, "state state+flow"]]:
    """Return the field's derivatives with respect to the time, and with respect to each state."""
    _, linear = jax.linearize(lambda *point: field(parameters, *point), time, states)
    time_slope = linear(jnp.ones(()), jnp.zeros(len(states)))
    jacobian = jax.vmap(linear, in_axes=(None, 0))(jnp.zeros(()), jnp.eye(len(states)))
    return time_slope, jacobian


def _invert(jacobian: Float[Array, "state state+flow"], scaled_size: Scalar) -> Float[Array, "state state+flow"]:
    """Invert `1 / scaled_size - jacobian` by Gauss-Jordan elimination.

    Row i of the result is the solution when the right side is 1 for state i, and 0 elsewhere. There is no pivoting,
    since a short enough step makes the diagonal dominant. A pivot near 0 spoils the error estimate, so the step is
    rejected and a shorter one is tried.
    """
    count, width = jacobian.shape
    row_index = np.arange(count)[:, None]
    column_index = np.arange(width)

    def eliminate(pivot: Any, matrix: Array) -> Array:
        row = entry(matrix, pivot)
        column = jax.lax.dynamic_slice_in_dim(matrix, pivot.astype(jnp.uint32), 1, axis=1)
        scaled_row = jnp.where(column_index == pivot, 1.0, row) * (1 / entry(row, pivot))
        others = jnp.where(column_index == pivot, 0.0, matrix) - column * scaled_row
        return with_entry(others, pivot, scaled_row)

    matrix = jnp.where(row_index == column_index, 1 / scaled_size, 0.0) - jacobian
    eliminated = jax.lax.fori_loop(0, count, eliminate, matrix)
    return eliminated * jnp.where(column_index < count, 1.0, -scaled_size)
