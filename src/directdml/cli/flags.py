"""Every flag and its help, by topic. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import Any

from directdml.cli import values
from directdml.cli.estimands import Spelling, flag, options_of

LEARNERS = ("auto", "linear", "kernel", "boosting", "forest", "neural", "matching")
ADDED_UP = ("--fixed-effects", "--categorical")
"""Flags that may be given several times, and then mean all that they list."""

# Each option of an estimand: what stands for its value, how that is read, and what it means.
_QUESTION: dict[str, tuple[str, Any, str]] = {
    "treatment": ("COLUMN", str, "the treatment or dose; a partially linear model takes A,B too"),
    "treated": ("LABEL", str, "the treated level, if it is not 1, yes, true or the like"),
    "control": ("LABEL", str, "the control level; for staggered adoption, never or not-yet"),
    "level": ("LABEL", str, "the treatment that everyone gets"),
    "q": ("Q,Q", values.numbers, "the quantiles, between 0 and 1"),
    "step": ("AMOUNT", float, "the half-width of the numerical derivative"),
    "by": ("AMOUNT", float, "what is added to the treatment"),
    "at": ("X,Y", values.numbers, "the doses or times to report"),
    "instrument": ("COLUMN", str, "the instrument; a partially linear model takes a list, A,B"),
    "before": ("COLUMN", str, "the outcome in the earlier period"),
    "group": ("COLUMN", str, "1 for the group that becomes treated"),
    "period": ("COLUMN", str, "which of the two periods a row is from"),
    "unit": ("COLUMN", str, "the unit that is followed; leave out for repeated cross-sections"),
    "time": ("COLUMN", str, "the period of each row"),
    "first_treated": ("COLUMN", str, "the first treated period; 0 or empty if never treated"),
    "base_period": ("{varying,universal}", str, "what periods before adoption are compared with"),
    "anticipation": ("K", int, "the periods before adoption in which an effect is allowed"),
    "event_column": ("COLUMN", str, "how follow-up ended: an event, or censoring"),
    "cause": ("LABEL", str, "the event whose risk is wanted"),
    "censored": ("LABEL", str, "the label of censoring if it is not 0, or several, as A,B"),
    "treatments": ("A1,A2", values.names, "each period's treatment, in order of time"),
    "regime": ("LEVELS", values.names, "the level to give: one, or one for each period"),
    "time_varying": ("'K1,L1;K2,L2'", values.names_by_period, "each period's covariates"),
    "observed": ("C1,C2", values.name_for_each_period, "1 if still followed after each period"),
    "events": ("D1,D2", values.names, "1 if the event had happened by each period's end"),
    "id": ("COLUMN", str, "the person, in a table with several rows for each"),
    "start": ("COLUMN", str, "where each row's stretch of follow-up begins"),
    "mediators": ("A,B", values.names, "the columns through which the effect may run"),
    "target": ("FILE", str, "a sample of the target population"),
}


def question(parser: ArgumentParser, estimands: dict[str, Spelling]) -> None:
    add = parser.add_argument_group("the question").add_argument
    add("--estimand", required=True, type=str.lower, metavar="NAME",
        help="what to estimate; the names are listed below, with examples")  # fmt: skip
    add("--covariates", type=values.names, metavar="A,B,C",
        help="the columns to adjust for (default: every column with no other role)")  # fmt: skip
    add("--categorical", action="extend", type=values.names, metavar="A,B",
        help="columns to read as labels, whatever they hold")  # fmt: skip
    for option, (metavar, kind, meaning) in _QUESTION.items():
        if option in options_of(estimands):
            takers = [
                name for name, each in estimands.items() if option in options_of({name: each})
            ]
            which = f"{', '.join(takers)}: " if len(takers) <= 3 else ""
            add(flag(option), type=kind, metavar=metavar, help=which + meaning)


# fmt: off
def sample(parser: ArgumentParser, with_inference: bool) -> None:
    add = parser.add_argument_group("the sample").add_argument
    add("--sample-weight", metavar="COLUMN", help="sampling or population weights")
    add("--missing", choices=("handle", "drop", "raise"), default="handle",
        help="handle (default) imputes covariates and keeps rows with no outcome; drop leaves "
        "those rows out; raise refuses any missing value")
    if with_inference:
        add("--fixed-effects", action="append", metavar="A,B",
            help="columns whose levels each get an intercept; 'state*year' is their combinations")
        add("--cluster", metavar="COLUMN",
            help="groups of dependent rows, or sampling units; A,B clusters in two ways")
        add("--strata", metavar="COLUMN", help="the strata of a survey; A,B is their combinations")
        add("--imputation", metavar="COLUMN",
            help="the column that numbers the imputations stacked in one file")
        add("--pool", action="store_true",
            help="the files are imputations of one table: combine their fits by Rubin's rules")


def estimation(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the outcome and the estimator").add_argument
    add("--outcome", required=True, metavar="COLUMN",
        help="the outcome, or the time of follow-up; A,B for several, and A/B for a ratio")
    add("--event", metavar="LABEL", help="the level of a binary outcome that counts as 1")
    add("--outcome-bounds", nargs=2, type=float, metavar=("LOW", "HIGH"),
        help="the range of a bounded outcome, which TMLE then respects")
    add("--regressor", choices=("auto", "linear"), default="auto",
        help="the model of the outcome (default: auto, a blend of linear and flexible ones)")
    add("--method", choices=("one-step", "tmle", "weighting", "plug-in"), default="one-step",
        help="one-step (default) and tmle are doubly robust")
    add("--weighting", choices=("residual", "variance"),
        help="Neyman targeting: fit the Riesz representer best where the outcome is noisy")
    add("--iterations", type=int, default=0, metavar="N",
        help="rounds of iterative targeting (default: 0)")
    add("--folds", type=values.number_or_word, default=5, metavar="K",
        help="for cross-fitting: a count (default: 5; 1 for none), or a column of fold labels")
    add("--repeats", type=values.number_or_word, default="auto", metavar="N",
        help="random splits to average over (default: more for small tables)")
    add("--random-state", "--seed", type=int, default=0, metavar="SEED",
        help="the seed of the splits and learners (default: 0)")


def representer(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the Riesz representer (the weights)").add_argument
    add("--riesz", choices=LEARNERS, help="its learner; the next six options imply linear")
    add("--divergence", metavar="NAME",
        help="the loss: squared, kl, tailored, power:B, hyperbolic:C or bounded:LO,HI")
    add("--penalty", type=values.number_or_word, metavar="AMOUNT",
        help="a number (0 for exact balance), or cv to tune it")
    add("--basis", metavar="NAME",
        help="what is balanced: linear, polynomial, cubic, splines, forest, or a formula")
    add("--l1-ratio", type=float, metavar="SHARE", help="0 for ridge, 1 for the lasso")
    add("--link", choices=("logistic", "inverse-propensity"),
        help="how the weights depend on the linear index (default: so that they balance)")
    add("--shared", action="store_true", help="one set of slopes for all arms")
    add("--n-neighbors", type=int, metavar="M", help="match each row to this many others")
    add("--propensity", type=values.for_each_arm, metavar="P",
        help="the known chance of treatment in an experiment: a number or a column, or one for "
        "each arm, as in a=0.5,b=0.25,c=0.25")


def who_was_studied(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("who was studied").add_argument
    add("--baseline-table", nargs="?", const=[], type=values.names, metavar="A,B",
        help="Table 1: each group before and after weighting, in these columns or the covariates")
    add("--exclusions", action="store_true", help="count the rows left out, by reason")


def analyses(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("further analyses").add_argument
    add("--compare", action="store_true", help="show all four methods")
    add("--variance-components", action="store_true", help="the parts of the estimate's variance")
    add("--adjust", nargs="?", const="step-down", choices=("step-down", "holm", "fdr"),
        help="p-values of several numbers, adjusted for testing them all (default: step-down)")
    add("--subgroups", metavar="A,B",
        help="the estimate within each group of these columns, with tests of interaction")
    add("--subgroup-of", metavar="LABEL",
        help="which of several numbers the subgroups compare, such as a time or an outcome")
    add("--subgroup-scale", choices=("difference", "ratio"),
        help="compare the arms by their difference (default) or their ratio")
    add("--bins", type=values.count_or_edges, metavar="N",
        help="cut a numeric column into this many subgroups, or at the edges X,Y,Z")
    add("--means", action="store_true", help="the adjusted mean outcome under each arm")
    add("--projection", metavar="A,B", help="the effect as a line in columns, or a '~ formula'")
    add("--ratio", choices=("risk", "odds"),
        help="the ratio of the two arms' means, or of their risks at each time")
    add("--e-value", action="store_true",
        help="how strong an omitted confounder must be to explain the risk ratio away")
    add("--sensitivity", nargs="*", type=float, metavar="SHARE",
        help="bounds under an omitted confounder that explains these shares of the outcome and "
        "of the weights (default: 0.03 of each)")
    add("--benchmark", type=values.names, metavar="A,B",
        help="covariates to compare an omitted confounder with")
    add("--pairwise", action="store_true", help="multi-arm: every pair of arms")
    add("--aggregate", choices=("event", "cohort", "calendar"),
        help="staggered-did: average by time since adoption, by cohort or by period")
    add("--window", type=values.window, metavar="FIRST,LAST",
        help="staggered-did: aggregate over these times since adoption only")
    add("--balanced", type=int, metavar="K",
        help="staggered-did: aggregate over the cohorts that are seen for K periods after adoption")

    add = parser.add_argument_group("who is affected, and whom to treat").add_argument
    add("--cate", nargs="?", const=[], type=values.names, metavar="A,B",
        help="learn the conditional average treatment effect, in these or all covariates")
    add("--importance", action="store_true", help="rank the covariates by their part in the CATE")
    add("--rate", choices=("autoc", "qini"), help="test how well the CATE ranks held-out rows")
    add("--policy", nargs="?", const=[], type=values.names, metavar="A,B",
        help="learn rules for whom to treat, in these or all covariates")
    add("--depth", type=int, metavar="N", help="the depth of the rules (default: 2)")
    add("--goal", choices=("max", "min"), help="whether to raise (default) or lower the outcome")
    add("--cost", type=values.for_each_arm, metavar="AMOUNT",
        help="of treating one row, in the outcome's units: a number, a column, or a=1,b=2 by arm")
    add("--budget", type=float, metavar="SHARE", help="the largest share that may be treated")
    add("--policy-value", metavar="COLUMN",
        help="the value of a rule of your own, whose choice for each row is in this column")
    add("--save-policy", metavar="FILE", help="write the rules as JSON, for 'directdml apply'")


def reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file, where it is ambiguous").add_argument
    add("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
    add("--delimiter", metavar="CHARACTER", help="what separates the cells, or tab")
    add("--decimal", choices=(".", ","), metavar="{. or ,}", help="the decimal mark")
    add("--date-order", choices=("dmy", "mdy"), help="the order of dates such as 01/02/2024")
    add("--sheet", metavar="NAME", help="the worksheet to read, or the frame of an R workspace")
# fmt: on


def running(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--n-jobs", type=int, metavar="N", help="the cores to use (default: all)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def output(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
