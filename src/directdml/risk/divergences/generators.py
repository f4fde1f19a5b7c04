"""The built-in generators."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from scipy.special import expit, xlogy

from directdml.arrays.problem import Array, Problem, Values
from directdml.errors import DataError
from directdml.risk.divergences.base import Conjugate, Generator, OfMagnitude
from directdml.spelling import Placeholder, call


def _require_positive(value: object, what: str) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(f"{what} must be a positive number, not {value!r}.")


class Squared(Generator):
    """g = (α − centre)²: Riesz regression, LSIF and stable weights.

    The centre only adds a constant to the risk. An α of unknown sign may be tiny, as for a
    treatment in dollars, and then a centre of one would round it away.
    """

    def __init__(self, centre: float = 1.0) -> None:
        self.centre = centre

    def g(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        return (alpha - self.centre) ** 2

    def dual(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        return 2 * (alpha - self.centre)

    def conjugate(self, v: Array, sign: Values = 1.0, floor: Values = 0.0) -> Conjugate:
        with np.errstate(over="ignore"):
            value = v * (self.centre + v / 4)
            return Conjugate(value, self.centre + v / 2, np.full(np.shape(v), 0.5))

    def __repr__(self) -> str:
        return "squared"


class KL(OfMagnitude):
    """g = a log a − a: KLIEP and entropy balancing."""

    def _g(self, a: Array, floor: Values) -> Array:
        return xlogy(a, a) - a

    def _dual(self, a: Array, floor: Values) -> Array:
        return np.log(a)

    def _conjugate(self, u: Array, floor: Values) -> tuple[Array, Array, Array]:
        a = np.exp(u)
        return a, a, a

    def __repr__(self) -> str:
        return "kl"


class Tailored(OfMagnitude):
    """g = (a − F) log(a − F) − a, with F the estimand's floor: the tailored loss and CBPS."""

    def _g(self, a: Array, floor: Values) -> Array:
        return xlogy(a - floor, a - floor) - a

    def _dual(self, a: Array, floor: Values) -> Array:
        # F + exp(u) rounds to F long before exp(u) underflows; that is not outside the range.
        return np.log(np.where(a == floor, np.spacing(floor), a - floor))

    def _conjugate(self, u: Array, floor: Values) -> tuple[Array, Array, Array]:
        excess = np.exp(u)
        a = floor + excess
        return floor * u + a, a, excess

    def limits(self, floor: Values = 0.0) -> tuple[Values, Values]:
        return floor, np.inf

    def __repr__(self) -> str:
        return "tailored"


@dataclass(frozen=True)
class Power(OfMagnitude):
    """The power divergence, whose generator is g = (a^(1+b) − a)/b with a = |α|.

    Parameters
    ----------
    b : float
        A positive exponent. 1 gives non-negative stable weights, some exactly zero, and values
        near 0 approach "kl".

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> learner = dd.LinearRiesz(dd.Power(1), penalty=0)
    >>> dd.balancing_weights(table, dd.ATT("d"), riesz=learner).weights.round(3).tolist()
    [1.0, 1.0, 1.0, 2.0, 0.5, 0.5]
    """

    b: float

    def __post_init__(self) -> None:
        _require_positive(self.b, "Power's exponent b")

    def _g(self, a: Array, floor: Values) -> Array:
        return (a ** (1 + self.b) - a) / self.b

    def _dual(self, a: Array, floor: Values) -> Array:
        return np.where(a < 0, np.nan, ((1 + self.b) * a**self.b - 1) / self.b)

    def _conjugate(self, u: Array, floor: Values) -> tuple[Array, Array, Array]:
        base = np.maximum(0.0, (1 + self.b * u) / (1 + self.b))
        a = base ** (1 / self.b)
        return a * base, a, np.where(base > 0, a / base / (1 + self.b), 0.0)


@dataclass(frozen=True)
class Hyperbolic(Generator):
    """A divergence like "kl" for an α of either sign: g = α·asinh(α/c) − √(α² + c²).

    Parameters
    ----------
    c : float, default 1
        The scale. The loss is squared for |α| well under c, and like "kl" beyond it.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> learner = dd.LinearRiesz(dd.Hyperbolic(), penalty=0)
    >>> dd.balancing_weights(table, dd.ATT("d"), riesz=learner).weights.round(3).tolist()
    [1.0, 1.0, 1.0, 2.0, 0.5, 0.5]
    """

    c: float = 1.0

    def __post_init__(self) -> None:
        _require_positive(self.c, "Hyperbolic's scale c")

    def g(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        return alpha * np.arcsinh(alpha / self.c) - np.hypot(alpha, self.c)

    def dual(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        return np.arcsinh(alpha / self.c)

    def conjugate(self, v: Array, sign: Values = 1.0, floor: Values = 0.0) -> Conjugate:
        with np.errstate(over="ignore"):
            cosh = self.c * np.cosh(v)
            return Conjugate(cosh, self.c * np.sinh(v), cosh)


@dataclass(frozen=True)
class Bounded(OfMagnitude):
    """A divergence that keeps every weight between two limits: the binary entropy on (lo, hi).

    Parameters
    ----------
    lo, hi : float
        The lowest and the highest |α|.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> learner = dd.LinearRiesz(dd.Bounded(0, 10), penalty=0)
    >>> dd.balancing_weights(table, dd.ATT("d"), riesz=learner).weights.round(3).tolist()
    [1.0, 1.0, 1.0, 2.0, 0.5, 0.5]
    """

    lo: float
    hi: float

    def __post_init__(self) -> None:
        _require_positive(self.hi, "Bounded's upper limit")
        if not 0 <= self.lo < self.hi:
            raise DataError(f"Bounded needs 0 <= lo < hi, not lo={self.lo!r} and hi={self.hi!r}.")

    def _g(self, a: Array, floor: Values) -> Array:
        width, below, above = self.hi - self.lo, a - self.lo, self.hi - a
        return xlogy(below, below / width) + xlogy(above, above / width)

    def _dual(self, a: Array, floor: Values) -> Array:
        return np.log(a - self.lo) - np.log(self.hi - a)

    def _conjugate(self, u: Array, floor: Values) -> tuple[Array, Array, Array]:
        width, p = self.hi - self.lo, expit(u)
        value = self.lo * u + width * np.logaddexp(0, u)
        return value, self.lo + width * p, width * p * expit(-u)

    def limits(self, floor: Values = 0.0) -> tuple[Values, Values]:
        return self.lo, self.hi


DivergenceOption = Literal["auto", "squared", "kl", "tailored"] | Generator
_NAMED: dict[str, Generator] = {"squared": Squared(), "kl": KL(), "tailored": Tailored()}


def resolve(divergence: str | Generator, signed: bool) -> Generator:
    """The generator for a learner's `divergence`, given whether the sign of α is known."""
    if isinstance(divergence, str):
        name = divergence.lower()
        divergence = _NAMED.get({"auto": "tailored" if signed else "squared"}.get(name, name), name)
    if not isinstance(divergence, Generator):
        raise DataError(
            f"Unknown divergence {divergence!r}. Use 'auto', 'squared', 'kl', 'tailored', "
            f"{call('Power', Placeholder('b'))}, {call('Hyperbolic', Placeholder('c'))}, "
            f"{call('Bounded', Placeholder('lo'), Placeholder('hi'))} or Divergence(g)."
        )
    if divergence.needs_sign and not signed:
        raise DataError(
            f"The divergence {divergence!r} needs the sign of the Riesz representer, which this "
            f"estimand does not fix. Use {call('Hyperbolic', Placeholder('c'))} or 'squared'."
        )
    return Squared(0.0) if isinstance(divergence, Squared) and not signed else divergence


def generator_for(divergence: str | Generator, problem: Problem) -> Generator:
    """As `resolve`. An α that is a probability gets the logistic likelihood by default."""
    ceiling = min(arm.ceiling for arm in problem.arms)
    if np.isfinite(ceiling) and divergence in ("auto", "kl", "tailored"):
        return Bounded(0, ceiling)
    return resolve(divergence, problem.signed)
