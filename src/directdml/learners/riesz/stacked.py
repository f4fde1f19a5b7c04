"""Choose among Riesz learners, or blend them, by held-out risk."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem, Schema
from directdml.arrays.rows import Rows
from directdml.arrays.splits import holdouts
from directdml.compute.runtime import run_tasks
from directdml.errors import Caution, ConvergenceError, DataError, EstimationWarning, require_count
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.known import KnownPropensity
from directdml.risk.blending import BlendedDual, risks_and_shares
from directdml.risk.divergences.base import Generator
from directdml.risk.divergences.generators import DivergenceOption, Power, generator_for, resolve
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.spelling import call, option
from directdml.study.estimand import Estimand


def _held_out(learner: RieszLearner, problem: Problem, mask: Array, seed: int) -> Array | str:
    """α on the held-out rows, or the reason why the learner has no solution."""
    try:
        fitted = learner.represent(Rows.of(problem.take(~mask)), seed)
    except ConvergenceError as error:
        return str(error)
    return fitted.at(problem.take(mask))


class StackedRiesz(RieszLearner):
    """Cross-validate several learners under one divergence, and combine them.

    Parameters
    ----------
    learners : list or dict
        A list of Riesz learners or (name, learner) pairs, or a dict of them.
    divergence : str or divergence, default "auto"
        The judge. "auto" is "tailored", "kl" or "squared": the first whose range holds every
        member's α.
    blend : bool, default True
        True for the best convex blend of v = g′(α), and False for the best single learner.
    cv : int, default 5
        The number of folds.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    Attributes
    ----------
    summary_ : pandas.DataFrame
        Each learner's held-out risk and share.

    References
    ----------
    van der Laan, M. J., Polley, E. C. and Hubbard, A. E. (2007). "Super Learner". Statistical
    Applications in Genetics and Molecular Biology 6(1).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = rng.random(500) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500) / 4})
    >>> learner = dd.StackedRiesz([dd.LinearRiesz(), dd.LinearRiesz(basis="cubic")], cv=2)
    >>> quick = {"regressor": "linear", "folds": 2, "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz=learner, **quick)
    >>> round(result.estimate)
    2
    """

    def __init__(
        self,
        learners: Iterable[object],
        *,
        divergence: DivergenceOption = "auto",
        blend: bool = True,
        cv: int = 5,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.learners = learners
        self.divergence = divergence
        self.blend = blend
        self.cv = cv
        self.estimand = estimand
        self.random_state = random_state

    def _members(self) -> dict[str, RieszLearner]:
        given = self.learners.items() if isinstance(self.learners, Mapping) else self.learners
        members, seen = {}, Counter[str]()
        for item in given if hasattr(given, "__iter__") else [given]:
            name, learner = item if isinstance(item, tuple) else (type(item).__name__, item)
            if not isinstance(learner, RieszLearner):
                raise DataError(f"StackedRiesz needs Riesz learners, not {learner!r}.")
            if isinstance(learner, KnownPropensity):
                raise DataError(
                    f"{call('KnownPropensity')} gives the true weights, so there is nothing to "
                    f"stack it with. Pass it as {option('riesz')} by itself."
                )
            seen[name] += 1
            members[name if seen[name] == 1 else f"{name} {seen[name]}"] = learner
        if not members:
            raise DataError("StackedRiesz needs at least one learner.")
        return members

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(member.smooth for member in self._members().values())

    @property
    def minimises_risk(self) -> bool:  # type: ignore[override]
        return all(member.minimises_risk for member in self._members().values())

    def reads_labels(self, schema: Schema) -> bool:
        return any(member.reads_labels(schema) for member in self._members().values())

    def generator_for(self, problem: Problem) -> Generator:
        probability = np.isfinite(problem.arms[0].ceiling)
        if self.divergence != "auto" or not problem.signed or probability:
            return generator_for(self.divergence, problem)
        generators = [member.generator_for(problem) for member in self._members().values()]
        least = min(
            -np.inf if isinstance(generator, Power) else generator.limits(problem.floors.max())[0]
            for generator in generators
        )  # Power's α can be exactly zero, where a logarithm has no value.
        name = "tailored" if least >= problem.floors.max() else "kl" if least >= 0 else "squared"
        return resolve(name, True)

    def weigh(self, points: Points, generator: Generator, alphas: Array) -> tuple[Array, Array]:
        return risks_and_shares(points, generator, alphas)

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        require_count(self.cv, "cv", 2)
        problem, members, seed = rows.gather(), self._members(), int(rng.integers(2**31))
        generator, masks = self.generator_for(problem), holdouts(problem, self.cv, rng)
        if not masks:
            raise DataError("StackedRiesz needs enough rows in each arm to hold some out.")
        members = {name: member.tuned(rows, rng) for name, member in members.items()}
        jobs = [(j, mask) for j in range(len(members)) for mask in masks]
        learners, names = list(members.values()), list(members)
        tasks = [partial(_held_out, learners[j], problem, mask, seed) for j, mask in jobs]
        values = np.full((len(members), 1 + len(problem.terms), len(problem)), np.nan)
        cautions: list[Caution] = []
        for (j, mask), held_out in zip(jobs, run_tasks(tasks, "Comparing learners"), strict=True):
            if isinstance(held_out, str):
                cautions.append(
                    EstimationWarning(
                        f"{names[j]} was left out of the stack. {held_out}", code="learner-left-out"
                    )
                )
            else:
                values[j][:, mask] = held_out
        points = Points.of(problem)
        points = points.take(np.any(masks, axis=0)[points.owner])
        risks, shares = self.weigh(points, generator, points.pick(values))
        if not shares.any():
            causes = " ".join(dict.fromkeys(map(str, cautions)))
            raise ConvergenceError(f"No learner has a finite risk under {generator!r}. {causes}")
        if not self.blend:
            shares = np.eye(len(risks))[risks.argmin()]
        fitted = [learners[j].represent(rows, seed) for j in np.flatnonzero(shares)]
        summary = pd.DataFrame({"risk": risks, "share": shares}, pd.Index(names, name="learner"))
        return Representer(
            BlendedDual(fitted, shares[shares > 0], generator),
            problem.arms,
            generator,
            {"summary": summary},
            (*cautions, *(caution for member in fitted for caution in member.cautions)),
            all(member.blockwise for member in fitted),
        )
