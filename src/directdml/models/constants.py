"""The tuned numbers of the default learners, with their reasons, in the order of the recipe.

They live in this package, and not in `default`, because the general models use them too. The
numbers of the solvers, the blends and the sampling stay beside the code that uses them, and so do
guards against rounding, such as 1e-12.
"""

from __future__ import annotations

# How much work a table gets.

REPEATS = 3
"""The fewest random splits that have a median which ignores one unlucky split."""
REPEAT_BUDGET = 5000
"""The most rows × regressions that are split repeatedly. Larger tables hardly feel the split."""
TRAINING_ROWS = 30_000
"""Beyond this many rows in an arm, the learners see a number that grows as their square root.

Their errors enter the estimate only as a product, and every row is still scored.
"""
WIDE_COLUMNS, WIDE_PRODUCTS = 100, 5e7
"""A table is wide if it has more columns than this, and its Gram matrix takes more products.

That is from 224 columns at 1,000 rows, where three splits tuned fold by fold would take seconds.
"""
VERY_WIDE_PRODUCTS = 2e8
"""From here the folds share one search for terms. Five searches give a steadier estimate, and
below this they only double the time."""
SCREENED_COLUMNS = 50
"""The columns of a wide table that may bend, or that enter its trees, its links and its tilt."""
MOST_UNKNOWNS, MOST_COLUMNS = 5000, 20_000
"""The limits on the shorter side of a table, and on its columns. There a fit takes gigabytes."""

# Forward selection of nonlinear terms.

KNOTS = (0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92)
"""The quantiles at which a column may bend or step. The outer ones leave rows beyond them."""
MOST_TERMS = 40
ROWS_PER_TERM = 5
"""The search stops at `MOST_TERMS`, or sooner in a small table, where more would interpolate."""
MOST_FACTORS = 3
"""A product of more factors than this is seldom estimable, and multiplies the candidates."""
MOST_LINEAR_PARENTS = 8
"""Products are tried with only the strongest linear terms. Screening covers the other pairs."""
MOST_CELLS = 4_000_000
"""The dictionary's size in rows × functions, which bounds the cost of one step."""
FEWEST_CURVED, MOST_CURVED = 10, 25
"""How many columns get hinges and steps: the most promising, as many as `MOST_CELLS` allows."""
EXTRA_PRICE = 1.0
"""Added to 2·log(rivals), which the best of that many useless terms reaches half of the time."""
ROBUST_PRICE_SHARE = 0.7
"""The share of its price that a term's sandwich t² must reach. That statistic is the noisier."""
TRIES_PER_STEP = 5
"""Candidates that may fail the sandwich test before the search gives up."""
LEAST_NEW_SHARE = 1e-4
"""A candidate must have this share of its squared norm outside the chosen terms, in float32."""
CUT_WINDOW = 0.15
"""A step may move this share of the rows from its quantile, which reaches the next knots."""
ROWS_BEYOND_CUT = 10
"""The fewest rows on either side of a step, so that it cannot isolate a few outliers."""
SCREENING_ROWS = 4000
"""Rows on which pairs and triples are screened. Screening only nominates, so a sample serves."""
MOST_SCREENED, MOST_SCREENED_FOR_TRIPLES = 400, 20
"""The most factors screened, since pairs cost their square and triples their cube."""
NEAR_CHANCE = 1.8
"""A screened product is nominated from this multiple of log(rivals), just short of its price."""

# Ridge regressions of the outcome.

EVIDENCE_ROUNDS = 6
"""Updates of the ridge penalties. The marginal likelihood is flat by then, and the fit settled."""
STARTING_PENALTY_ROWS = 10
"""Each penalty starts at the worth of this many rows, which is mild for any table."""
DROPPING_PENALTY = 1e3
"""Features whose penalty is this many times their sum of squares are left out of the solve."""
MANY_LEVELS = 5
"""A category with this many levels has enough coefficients to estimate a penalty of its own."""
ROWS_PER_ARM_SLOPE = 2
"""With fewer rows than this for each column, the arms share all of their linear slopes."""
MOST_CURVES = 8
"""The most columns that get a smooth curve, each of which adds nine features to every arm."""
BUMP_QUANTILES = (0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995)
"""Where a curve's Gaussian bumps stand. They are dense in the tails, where weights are large."""
BUMP_WIDTH = 1.5
"""A bump's sd over the distance to its neighbours, so that bumps overlap into a smooth curve."""
FEWEST_BUMPS = 4
"""With fewer distinct quantiles, hinges already give the column any shape."""
COMPONENT_SHARE, MOST_COMPONENTS = 0.15, 3
"""A search for terms is too dear to run for each of many outcomes.

So it runs on their principal components, and all the outcomes share the terms. A component is
searched if it explains this share of the variance, up to this many of them.
"""
LEAST_SQUARES_ROWS = 1.5
"""Rows per coefficient below which `regressor="linear"` would nearly interpolate, and is ridged."""

# Kernel ridge regression of the outcome.

KERNEL_COLUMNS = 25
"""The most columns in the kernel. Distances in more dimensions all look alike."""
SHUFFLED_COLUMNS, SHUFFLED_ROWS = 40, 64
"""The columns and rows that set the starting metric. It is refitted, so a rough one serves."""
LEAST_IMPORTANCE = 0.01
"""Shared among all the columns, so that the metric can still find one that the terms missed."""
KERNEL_CENTRES, KERNEL_CENTRES_AT, KERNEL_GROWTH = 80, 800, 0.3
"""80 centres up to 800 rows, and then a number that grows as rows^0.3, to keep the cost low."""
METRIC_ROWS = 4000
"""The most rows of the first fit, which has only to find the directions that matter."""
METRIC_ROUNDS, KERNEL_ROUNDS = 2, 4
"""Updates of the penalties in the two fits. With only two groups of features they settle early."""
METRIC_POWER = 0.25
"""The map is this power of the gradients' outer product. A half would trust one fit too much."""
SKEWED = 0.15
"""A column is skewed if its median lies this far off centre between its 5% and 95% quantiles."""
SKEW_QUANTILES = (0.05, 0.5, 0.95)
"""Those quantiles, which a few outliers do not move."""
LINEAR_ZONE = 0.1
"""A skewed column's logarithm turns into a line within this share of its shift from its origin."""

# Regressions of the outcome through a link.

LOGISTIC_PRIOR = 5.0
"""The prior variance of the logit, shared among the slopes: a risk may vary about a hundredfold."""
ARM_PRIOR = 25.0
"""The prior variance of an arm's logit, which keeps it finite in an arm with no events."""
MOSTLY_POSITIVE = 0.8
"""The share of outcomes that must not be negative for a log link. Noise may carry a few below."""
ROWS_PER_LOG_SLOPE = 2
"""With fewer rows than this for each column, the log-linear index cannot be learnt."""
REWEIGHTINGS, POISSON_REWEIGHTINGS, REWEIGHTING_ROUNDS = 7, 3, 3
"""Steps of the log-linear fit, those of them that precede a variance model, and penalty updates.

The variance model needs a mean that has nearly settled.
"""
LARGEST_LOG, LONGEST_LOG_STEP = 10.0, 2.0
"""Limits on the log of the mean and on one step in it, beyond which reweighting diverges."""
EXPONENTIAL_ROUNDS = 10
"""Penalty updates of the final fit. Its index repeats its columns, so the penalties move slowly."""

# Boosted trees for the outcome.

TREE_ROWS = 20_000
"""Beyond this many rows the trees are larger and the steps longer, which saves rounds."""
SMALL_TREES = {"learning_rate": 0.1, "num_leaves": 8}
LARGE_TREES = {"learning_rate": 0.2, "num_leaves": 31}
TREE_LEAVES = {"min_data_in_leaf": 0, "min_sum_hessian_in_leaf": 10, "lambda_l2": 5, "max_bin": 127}
"""A leaf holds at least ten rows' weight, and is shrunk as if it had five more at zero."""
TREE_FOLDS, TREE_ROUNDS, TREE_PATIENCE = 5, 400, 10
"""One fifth is held out, and boosting stops after ten rounds that bring it no gain."""
BINNING_ROWS = 10_000
"""Rows from which LightGBM finds its bins: about eighty for each, which places them well enough."""

# The trial that decides which costly candidates the folds fit.

TRIAL_FOLDS = 4
"""One quarter is held out, so the trial trains on nearly as many rows as a fold does."""
TRIAL_EVIDENCE = 0.5
"""The t statistic of the held-out gain. It is low, since a useless candidate only costs time."""
LEAST_GAIN = 0.002
"""That gain as a share of the squared error. Less is not worth the time, however sure it is."""
LEAST_SHARE = 0.05
"""A candidate with a smaller share of the trial's blend would hardly change it."""

# The propensity feature.

PREDICTABLE_ARM, PREDICTABLE_DOSE = 0.05, 0.5
"""The share of the treatment's variance that the covariates must explain for it to be added.

With less, shrinkage along it causes little bias, and fitting it freely only adds noise.
"""
LEAST_SPREAD = 0.1
"""Its sd within each arm over its whole sd. With less, its slope is carried wildly between arms."""

# The candidates for α.

RIESZ_TOLERANCE = 1e-5
"""The imbalance at which a candidate's solver stops, far below its sampling error."""
ROWS_PER_COMPONENT = 2
"""With fewer rows than this for each column, the ridge uses principal components, for speed."""
BOOSTED_ROWS = 16_000
"""Beyond this many rows in an arm, α's trees see a number that grows as their square root."""
RIESZ_RATE, DENSITY_RATE, LARGE_TABLE_RATE = 0.2, 0.15, 0.4
"""Learning rates of α's trees: after the linear candidates, from a constant, and in a large table.

Trees that start from a constant have more to learn, and a large table's leaves are less noisy.
"""
FEWEST_ROUNDS, MOST_ROUNDS, RIESZ_FOLDS, RIESZ_PATIENCE = 3, 100, 3, 8
"""The trees start from a good fit, so a short search serves, and a round or two is chance."""
CLEAR_GAIN = 2.5
"""Standard errors by which a density ratio must beat a constant, as the best of several models."""
TRUST_POWER = 4
"""Trust in it is 1 − (2.5/t)⁴, so that a ratio that is clearly there is hardly shrunk."""

# The last adjustment of α, towards balance.

PRIOR_ROWS = 5
"""The least ridge on a covariate's tilt, in rows, so that a small arm is hardly tilted."""
OUTCOME_PRIOR_ROWS = 5
"""The ridge on the tilt along γ̂, in rows. It is slight, since imbalance in γ̂ is bias."""
IDLE_PRIOR = 100
"""The greatest ridge, in multiples of the table's rows. It stands for infinity."""
BALANCE_TOLERANCE = 0.09
"""The standardised difference that the arms may leave: just under the customary 0.1."""
ROWS_PER_BALANCED_COLUMN = 3
"""With fewer rows in an arm for each covariate, meeting that tolerance costs too much variance."""
TIGHTENINGS, TIGHTENING_FACTOR = 10, 0.7
"""How often a ridge is lowered, and a factor that overshoots, so that it gets there."""
LOOSEST_RIDGE, TIGHTEST_RIDGE = 3, 0.02
"""The range of that ridge: from multiples of the arm's rows, where it starts to act, to rows."""

# The cap on the weights.

SMALL_MISFIT, LARGE_MISFIT = 1 / 3, 1.5
"""γ̂'s error on the heaviest rows, in residual sds: as a rule, and if their residuals lean."""
MISFIT_EVIDENCE = 1.64
"""The t statistic, at the 10% level, from which they lean. Missing a misfit costs the more."""
LOWEST_CAP = 1.5
"""In multiples of the arm's mean weight. Other rows must have room to take the excess."""
CAP_LEVELS = 200
"""Caps tried, on a logarithmic grid, which places the best to within about two percent."""

# What the interval gains.

AMPLE_ROWS_PER_COLUMN = 30
"""With more rows than this for each column, the covariance between folds is about 1% or less."""
PROBE_ROWS = 4000
"""Rows on which two folds' fits are compared. That gives their distance to a few percent."""
FEWEST_CHECKED_ROWS, CHECKED_ROWS = 100, 20_000
"""Rows whose residuals are searched for a leftover pattern. Fewer than 100 could show none."""
LEFTOVER_TERMS = 3
"""Terms in that search, which is as many as a caution can usefully name."""
LEFTOVER_EVIDENCE = 3.0
"""Standard errors of imbalance that draw the caution, since the terms were picked by the data."""
SPARSE_ERROR_SHARE = 2 / 3
"""A blend with under this share of the ridge's squared error has found a few strong predictors.

In simulations at 300 rows and 1,000 columns, two confounders left 0.5 to 0.6, and ten 0.7 to 0.8.
"""
CLEAR_ADJUSTMENT = 1.0
"""In standard errors. Chance imbalance seldom calls for so much, and as much again would matter."""
