"""Exact and approximate solutions of the bundled models, in NumPy. The tests hold the solver against them.

Times may be arrays. SAIR's states are shares of the population, so its `N` is 1.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import exprel

Floats = NDArray[np.float64]


def allometric_carriers(t: ArrayLike, *, y0: float, rate: float, detection: float, k: float, t0: float = 1.0) -> Floats:
    """The solution of `dy/dt = rate * y - detection * y^k` with `y(t0) = y0`.

    `rate` is the model's `beta * n` and `detection` its `lambda`. It is 0 once detection has taken every carrier.
    """
    elapsed = np.asarray(t, float) - t0
    if k == 1:
        return y0 * np.exp((rate - detection) * elapsed)
    # u = y^(1 - k) obeys the linear du/dt = (1 - k) * (rate * u - detection).
    start, span = y0 ** (1 - k), (1 - k) * elapsed
    return np.maximum(start + (rate * start - detection) * span * exprel(rate * span), 0) ** (1 / (1 - k))


def seir_growth_rate(*, beta: float, sigma: float, gamma: float, susceptible: float = 1.0) -> float:
    """SEIR's early daily growth: the larger root of `r^2 + (gamma + sigma) r - sigma (beta * susceptible - gamma)`."""
    return float(np.sqrt((gamma - sigma) ** 2 + 4 * sigma * beta * susceptible) - gamma - sigma) / 2


def seir_early_cases(
    t: ArrayLike, *, E0: float, I0: float, beta: float, sigma: float, gamma: float, susceptible: float = 1.0
) -> Floats:
    """`I(t)` while the susceptible share and the transmission have not yet changed, from `E0` and `I0` at time 0."""
    t = np.asarray(t, float)
    growth = seir_growth_rate(beta=beta, sigma=sigma, gamma=gamma, susceptible=susceptible)
    gap = 2 * growth + gamma + sigma  # Down to the other root.
    return np.exp(growth * t) * (I0 + (sigma * E0 - (gamma + growth) * I0) * t * exprel(-gap * t))


def sair_infected(S: ArrayLike, *, S0: float, r0: float) -> Floats:
    """SAIR's invariant before a lockdown: `M = A + I` at the susceptible share `S`, with no one recovered at `S0`."""
    S = np.asarray(S, float)
    return 1 - S + np.log(S / S0) / r0


def sair_susceptible(t: ArrayLike, *, S0: float, alpha0: float, gamma: float, w1: float = 0.2) -> Floats:
    """The paper's explicit approximation to `S(t)` with no lockdown.

    Putting `(z - 1) * (w1 / z + 1 - w1)` for the invariant's `log(z)`, with `z = S / S0`, leaves a Riccati equation.
    """
    r0 = alpha0 / gamma
    a, b, d = S0 - (1 - w1) / r0, 1 + (2 * w1 - 1) / r0, w1 / r0
    h = np.sqrt(b**2 - 4 * a * d)
    h2, decay = (2 * a - b - h) / (2 * a - b + h), np.exp(-h * alpha0 * np.asarray(t, float))
    return S0 * (b + h * (decay + h2) / (decay - h2)) / (2 * a)


def sair_after_lockdown(
    elapsed: ArrayLike, *, A: float, I: float, gamma: float, delta: float, beta1: float, epsilon: float
) -> tuple[Floats, Floats]:
    """The exact `A` and `I`, `elapsed` days into a lockdown with no leak, from their values when it began.

    Migration at the rate `beta1` lasts for the first `epsilon` days.
    """

    def advance(carriers: ArrayLike, cases: ArrayLike, days: Floats, arrivals: float) -> tuple[Floats, Floats]:
        recovery, net = np.exp(-gamma * days), (arrivals - delta) * days
        return np.multiply(carriers, recovery * np.exp(net)), recovery * (cases + delta * days * exprel(net) * carriers)

    elapsed = np.asarray(elapsed, float)
    return advance(*advance(A, I, np.minimum(elapsed, epsilon), beta1), np.maximum(elapsed - epsilon, 0), 0.0)
