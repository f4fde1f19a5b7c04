"""Awkward tables give finite numbers, or a `DataError` that names the cause."""

import numpy as np

import directdml as dd
from tests.contract.people import People
from tests.contract.running import LINEAR, run

ROWS = 120


def _small(entry, table, rng):
    return table[table.person < rng.integers(6, 25)]


def _ragged(entry, table, rng):
    """Clusters, and any person's periods, are of very unequal sizes."""
    return table[rng.random(len(table)) < rng.uniform(0.05, 1.5, ROWS)[table.g]]


def _tied(entry, table, rng):
    """Most outcomes lie at the lowest value, and the covariates have few values."""
    return table.assign(y=np.ceil(table.y.clip(table.y.quantile(0.7))), x=np.sign(table.x), u=1.0)


def _missing_values(entry, table, rng):
    columns = [name for name in table if name not in ("person", "g", "w", "fold", "period")]
    return table.assign(**{c: table[c].mask(rng.random(len(table)) < 0.06) for c in columns})


def _missing_outcomes(entry, table, rng):
    return table.assign(y=table.y.mask(rng.random(len(table)) < 0.4))


def _few_events(entry, table, rng):
    """Two events, both among the people with the lowest treatment."""
    treatment = table[entry.treatments[0]]
    lowest = np.flatnonzero(treatment <= treatment.quantile(0.2))
    events = np.isin(np.arange(len(table)), rng.choice(lowest, 2, replace=False))
    return table.assign(**{entry.events: 1 * events})


def _few_treated(entry, table, rng):
    treatment = table[entry.treatments[0]]
    is_treated = treatment > treatment.quantile(0.2)
    kept = rng.choice(table.person[is_treated].unique(), rng.integers(1, 6), replace=False)
    return table[~is_treated | table.person.isin(kept)]


def _one_treated_cluster(entry, table, rng):
    treatment = table[entry.treatments[0]]
    is_treated = treatment > treatment.quantile(0.2)
    return table[is_treated == (table.g == rng.choice(table.g[is_treated]))]


AWKWARD = {
    "small": _small,
    "ragged": _ragged,
    "tied": _tied,
    "missing values": _missing_values,
    "missing outcomes": _missing_outcomes,
    "few events": _few_events,
    "few treated": _few_treated,
    "one treated cluster": _one_treated_cluster,
}
OPTIONS = (
    {"covariates": [], "folds": 3},
    LINEAR,
    LINEAR | {"cluster": "g", "sample_weight": "w"},
    LINEAR | {"covariates": [], "cluster": "g"},
    LINEAR | {"cluster": "g", "strata": "fold", "sample_weight": "w"},
)


def faults_in(entry, found):
    numbers = found.numbers.drop(list(entry.zero_by_definition), errors="ignore")
    if "Assumptions" not in found.result.summary():
        yield "The summary is cut short."
    if np.isinf(numbers[["estimate", "std_error"]]).any(axis=None):
        yield f"A number is infinite:\n{numbers}"
    has_reason = bool(found.warned)
    if not has_reason and not np.isfinite(numbers).all(axis=None):
        yield f"A number is missing, and no reason is given:\n{numbers}"
    is_certain = numbers.std_error <= 1e-9 * numbers.estimate.abs().clip(lower=1)
    if not found.cautions and is_certain.any():
        yield f"A confidence interval has no width, and no caution says why:\n{numbers[is_certain]}"


def faults_on(entry, kind, seed):
    """What is wrong with the answer on one awkward table. The seed also picks the options."""
    rng, options = np.random.default_rng(seed), OPTIONS[seed % len(OPTIONS)]
    table = AWKWARD[kind](entry, entry.simulate(People(ROWS, seed)), rng)
    try:
        return list(faults_in(entry, run(entry, table, **options)))
    except dd.DataError as error:
        return [] if len(str(error).split()) >= 5 else [f"The refusal names no cause: {error}"]


def check_awkward_tables(entry, seeds=2):
    """The options go round, so that each is tried on several kinds of table."""
    faults = []
    for place, kind in enumerate(AWKWARD):
        for seed in range(2 * place, 2 * place + seeds):
            try:
                found = faults_on(entry, kind, seed)
            except Exception as error:
                found = [f"It raises {error!r}"]
            faults += [f"faults_on(entry, {kind!r}, {seed}): {fault}" for fault in found]
    assert not faults, "\n".join(faults)
