"""What an estimand, or an analysis of a result, tells the contract about itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path


@dataclass(frozen=True, eq=False)
class Entry:
    """One question, a table that it can be asked of, and the textbook's answer.

    Attributes
    ----------
    estimand
        The question. Its `outcome` is the column `y`, or a ratio or a list that holds it.
    simulate
        Gives the table from a `People`: `people.table` with the study's own columns added. It may
        repeat a person's row, as a panel does. Whatever is assigned must come from
        `people.treatment()`, `arms()` or `dose()`.
    textbook
        The estimates with no covariates, in the result's order, from a namespace of the table's
        columns as arrays. It must use the weights `w`, because the textbook's standard error is
        found by differentiating in them. It is None only with a reason in `no_textbook`.
    textbook_error
        The standard errors, from the same namespace and each row's independent unit, if the
        estimates are not smooth in the weights.
    textbook_options
        Options of `estimate` under which the textbook's model is the one that is fitted.
    analysis
        For an analysis, what turns the result into an `Estimate`, a `ResultSet`, a table of
        estimates, or a dict of these.
    covers
        The names of the result's methods that `analysis` calls.
    treatments
        The columns that hold what was assigned.
    named
        The question when `treatments` hold the words in `LABELS`. If there is none, they are
        written as "no" and "yes". A treatment with many values is left as it is.
    in_outcome_units, rescaled
        The columns that are measured in the outcome's units, and the question when they are
        multiplied by `FACTOR`, if that is another.
    events
        The column that is made to hold few events.
    recorded_as
        The key in the stored question for each argument that is not stored under its own name.
    zero_by_definition
        The labels, as text, of numbers that have no standard error, such as a base period.
    split
        Turns the table into the data and the estimand, if the estimand holds rows of its own.
    """

    estimand: object
    simulate: Callable
    textbook: Callable | None
    name: str = ""
    no_textbook: str = ""
    textbook_error: Callable | None = None
    textbook_options: Mapping = field(default_factory=dict)
    analysis: Callable | None = None
    covers: tuple[str, ...] = ()
    treatments: tuple[str, ...] = ("d",)
    named: object = None
    in_outcome_units: tuple[str, ...] = ("y",)
    rescaled: object = None
    events: str = "y"
    recorded_as: Mapping[str, str] = field(default_factory=dict)
    zero_by_definition: tuple[str, ...] = ()
    split: Callable | None = None
    rows: int = 480
    outcome: object = "y"

    def __post_init__(self):
        if self.textbook is None and not self.no_textbook:
            raise ValueError(f"{self} needs a textbook estimate, or the reason that it has none.")

    def __str__(self):
        return self.name or type(self.estimand).__name__


LABELS = {0: "usual", 1: "drug", 2: "both"}
"""Words for the arms, which sort in the opposite order to their codes."""
FACTOR = 1000.0


def find_entries():
    """Every `Entry` that a file in `entries/` lists in `ENTRIES`."""
    paths = sorted((Path(__file__).parent / "entries").glob("*.py"))
    modules = [import_module(f"{__package__}.entries.{path.stem}") for path in paths]
    return [entry for module in modules for entry in module.ENTRIES]
