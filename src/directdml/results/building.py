"""Put a result together from a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from directdml.diagnostics.cautions import fit_cautions
from directdml.diagnostics.weights import effective_sizes_of, stage_weights
from directdml.errors import Caution, issue
from directdml.estimation.fit import Fit
from directdml.inference.scores import Method
from directdml.report.record import FORMAT_VERSION, Record, describe_answer, describe_fit, plain


def build_result(
    fit: Fit, method: Method, settings: Mapping[str, object], cautions: Sequence[Caution] = ()
) -> Any:
    """The estimand's own kind of result. It warns of the fit's cautions, after those given."""
    answer, weights = fit.answer(method), stage_weights(fit)
    warnings = issue([*cautions, *fit_cautions(fit, weights, method)])
    sizes = effective_sizes_of(weights)
    kind: Any = fit.estimand.result_class
    record: Record = {"format_version": FORMAT_VERSION, "estimand": None}
    record |= kind._store_numbers(answer.numbers)
    record |= plain({"n": fit.study.n_rows, "warnings": warnings, "effective_sample_size": sizes})
    record |= describe_fit(fit, dict(settings)) | describe_answer(answer, fit.query.description)
    return kind(record, fit, answer, weights)
