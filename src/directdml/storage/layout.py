"""The keys of a stored result, with their types. A key with a default came with a later format.

Each block of numbers is described beside its reader, in `numbers.py`.
"""

from __future__ import annotations

from typing import Annotated, Any

from msgspec import Meta, Struct

from directdml.inference.scores import Method
from directdml.storage.contents import Kind, MissingValues
from directdml.storage.values import Number, Record

Count = Annotated[int, Meta(ge=0)]
Level = Annotated[float, Meta(gt=0, lt=1)]
Share = Annotated[float, Meta(ge=0, le=1)]


class StoredQuestion(Struct):
    description: str
    outcome: Any
    event: Any
    treatment: Any
    null: Number
    arguments: Record | None = None


class StoredSettings(Struct):
    """Those that the summary and the report read. The others are kept as they are."""

    covariates: list[Any]
    riesz_used: str
    regressor_used: str
    method: Method
    weighting: str | None
    folds: Count
    repeats: Count
    cluster: Any
    sample_weight: Any
    adjusted_for: list[Any] = []
    objects: Record = {}
    imputations: Count | None = None


class StoredVersions(Struct):
    directdml: str


class StoredCandidate(Struct):
    nuisance: str
    candidate: str
    loss: Number
    share: float


class StoredBalance(Struct):
    covariate: Any
    smd_before: Number
    smd_after: Number


class StoredMethod(Struct):
    method: str
    estimate: Number
    std_error: Number
    p_value: Number
    conf_low: Number
    conf_high: Number


class StoredWording(Struct):
    subject: Annotated[str, Meta(min_length=1)]
    facts: tuple[tuple[str, str], ...]
    curve: bool
    assumptions: tuple[str, ...] = ()
    method: str = ""
    log_scale: bool = False


class StoredSection(Struct):
    title: str
    rows: list[list[str]] = []
    text: str = ""
    code: str = ""
    facts: list[tuple[str, str]] = []
    cautions: list[str] = []
    table: Record | None = None
    level: Level = 0.95


class StoredSensitivity(Struct):
    estimate: float
    cf_y: Share
    cf_d: Share
    rho: float
    level: Level
    null: float
    sigma2: float
    nu2: float
    bounds: tuple[Number, Number]
    conf_int: tuple[Number, Number]
    robustness_value: float
    robustness_value_ci: float
    benchmarks: Record
    title: str = ""


class StoredMember(Struct):
    label: Any
    result: Record


class StoredAnswer(Struct, kw_only=True):
    """What a result has in common with a set that is stored inside it as an analysis."""

    kind: Kind
    result_class: str
    wording: StoredWording
    parts: Record
    notes: Record
    warnings: list[str]
    warning_codes: list[str] | None = None
    shapes_of_notes: dict[str, int] = {}
    numbers: Record | None = None
    fraction_missing: float | list[Number] | None = None


class StoredDerivedSet(StoredAnswer, kw_only=True):
    null: Number


class StoredResult(StoredAnswer, kw_only=True):
    format_version: int
    estimand: str
    n: Count
    question: StoredQuestion
    settings: StoredSettings
    versions: StoredVersions
    effective_sample_size: dict[str, Number]
    learners: list[StoredCandidate]
    rounds: list[Record]
    balance: list[StoredBalance]
    capped_share: Number = None
    missing_values: MissingValues | None = None
    fit_tables: Record = {}
    shapes_of_fit_tables: dict[str, int] = {}
    quotient: Record | None = None
    analyses: dict[str, Record] = {}
    omitted_confounders: list[Record] = []
    members: list[StoredMember] = []
    methods: list[StoredMethod] = []
    method_cautions: list[str] = []
    method_caution_codes: list[str] | None = None
    unadjusted: Record | None = None


OF_ONE_NUMBER = (
    "estimate", "std_error", "conf_int", "p_value", "sampling_error", "degrees_of_freedom",
    "remainder", "variance_components", "limits", "count", "imputations",
)  # fmt: skip
"""The further keys of a `Result`, which holds its number at the top level."""
