"""Choosing a logistic fit's alpha along a path, with warm starts."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.evaluation import metrics, quotas
from torch_aihs.evaluation.calibration import tempered_loss
from torch_aihs.evaluation.predictions import Predictions, gathered
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.inputs.data import Data, weights_of, with_counts
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.transfer import to_host
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.refusals import require_each
from torch_aihs.rows.logits import loss_sums, point_of
from torch_aihs.rows.parts import parts_of, scoring_design
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.logistic import LogisticFit
from torch_aihs.solvers.logistic_folds import Apart, FoldFit, FoldFits, folds_of
from torch_aihs.tuning.bulk import Bulk
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.grid import lattice_of
from torch_aihs.tuning.rule import (
    FLAT,
    Rule,
    has_few_examples,
    instead_of_search,
    is_below_chance,
    nearest,
    warn_of_edges,
)
from torch_aihs.tuning.scoring import Scores, name_of, require_each_target, scorer_for
from torch_aihs.tuning.search import AlphaSearch, Automatic, for_each_target

# The default grid may be followed this many decades below its unit.
_MOST_DECADES = 8
# With few examples, the share of the median eigenvalue that is chosen unless the rows know better,
LOGISTIC_SHARE = 0.1
# by a tempered loss that is lower by this over √rows. Both were measured on real features.
_TOLERANCE = 0.25
# Where the scores show no skill, the loss is least for fitting nothing, and near copies with other
# labels can hide real skill. The choice then stays below this multiple of the median eigenvalue.
_TOP_WITHOUT_SKILL = 4
# Ranking the values needs less accuracy than the answer does.
_LOOSENESS = 10
# Where steps are dear, one or two at each alpha will do. Measured: scores move by 0.5% at most.
_LOOSENESS_OF_LARGE = 100
# The path ends once the loss is clearly past its best, or has fallen to this share of its first.
_LOSS_LEFT = 1e-3
# The default grid is also left once the loss changes by less than this share of itself.
_LEVEL = 1e-4
# From one alpha to the next, each fold keeps its rows' weights and curvature, and its point.
_FOLD_BYTES_PER_ROW = 128
_FOLD_BYTES_PER_WEIGHT = 48


def choose_logistic_alpha(
    whole: LogisticFit,
    splitter: Splitter,
    search: AlphaSearch,
    validation: Data | None,
    prepare: Callable[[Data], LogisticFit],
    progress: bool,
) -> Choice:
    """Follow the path, and leave `whole`, the fit of all the rows, ready at the best alpha."""
    design = whole.design
    data = splitter.data
    if validation is None:
        if search.folds is None:
            splits, method, *_ = splitter.hold_out(quotas.LOGISTIC_SEARCH)
        else:
            splits, method, *_ = splitter.requested(search.folds)
        size = _FOLD_BYTES_PER_ROW * design.n_local
        size += _FOLD_BYTES_PER_WEIGHT * design.n_features * whole.n_outputs
        with design.ranks.together():
            require_each("folds", len(splits), "splits", size, design.device, "Pass at most {}")
        scored = [scoring_design(design, split.scoring(data)) for split in splits]
        trainings = [split.training(data) for split in splits]
        folds = folds_of(whole, trainings, prepare) if splits else None
    else:
        method = "validation"
        with naming("validation"):
            scored = [scoring_design(design, validation)]
        folds = Apart([whole])

    is_automatic = isinstance(search, Automatic)
    to_score = scored[0] if validation else design
    is_few = has_few_examples(to_score.n_effective, whole.n_outputs)
    lattice = lattice_of(design, are_classes=True)
    default = LOGISTIC_SHARE * lattice.unit
    if folds is None:
        alpha = nearest(search.grid or [default], default)
        warn_at_caller(
            f"No class has a second example to hold out, so alpha was set to {alpha:.3g} without a "
            "search. Pass a number, or validation."
        )
        return Choice(design, whole.plan, [alpha] * whole.n_outputs)

    rule = Rule(search.per_target)
    n_scored = sum(rows.n_effective for rows in scored)
    if is_automatic:
        rule = Rule(tolerance=_TOLERANCE / math.sqrt(n_scored), default=default if is_few else None)
    bulk = Bulk.of(to_score) if is_automatic else None
    if bulk is not None:
        scored = [_with_says(bulk, rows) for rows in scored]
    path = _Path(whole, folds, scored, search, rule)
    shown = progress and design.ranks.rank == 0
    if search.grid is None:
        grid = lattice.values(_MOST_DECADES)
        path.walk_down([alpha for alpha in grid if alpha <= lattice.unit], shown)
        path.walk_up([alpha for alpha in grid if alpha > lattice.unit])
    else:
        path.walk_down(list(search.grid), shown)
        is_whole = len(path.alphas) == len(search.grid)
        warn_of_edges(
            path.alphas, path.best, path.scores, search.per_target, lattice.unit, is_whole
        )
    holds_out_own = is_automatic and validation is None
    alphas = [path.alphas[index] for index in path.best]
    is_judged = holds_out_own and splitter.groups.are_rows
    if is_judged and is_below_chance(min(path.correlations.values()), n_scored, whole.n_outputs):
        alphas = [instead_of_search(lattice.values(_MOST_DECADES), default)]
    elif is_judged and (modest := path.modest(_TOP_WITHOUT_SKILL * lattice.unit, n_scored)):
        alphas = [modest]
    elif path.start is not None:
        whole.start_from(*path.start, like=folds.last)
    scoring = "tempered_log_loss" if is_automatic else name_of(search.scoring, "log_loss")
    curve = path.scores.curve(path.alphas, method, scoring, alphas)
    held_out = None
    if holds_out_own and alphas[0] in path.predictions:
        held_out = functools.partial(_if_enough, splitter, path.predictions[alphas[0]])
    alphas = for_each_target(alphas, whole.n_outputs)
    return Choice(whole.design, whole.plan, alphas, curve, held_out)


def _with_says(bulk: Bulk, scored: StoredDesign) -> StoredDesign:
    """Return the design with less weight on its far rows."""
    data = scored.data
    rows = weights_of(data).cpu().nonzero()[:, 0]
    says = bulk.says_of(data.x, rows)
    if not scored.ranks.any(bool((says < 1).any())):
        return scored
    counts = says.new_zeros(len(data.x)).index_copy_(0, rows, says)
    return scoring_design(scored, with_counts(data, counts))


def _if_enough(
    splitter: Splitter, found: Predictions, least: float, plenty: float
) -> Predictions | None:
    if len(found.rows) < min(least, splitter.groups.n_rows):
        return None
    # Far rows had less say in the search, and count fully in a score that is reported.
    weight = torch.cat(splitter.ranks.gather(weights_of(splitter.data).cpu()))[found.rows]
    return found._replace(groups=splitter.groups.of(found.rows), weight=weight)


class _Path:
    """The alphas that have been tried, ascending, and the choice among them.

    Attributes:
        best: The index in `alphas` of each choice.
        start: The last fold's fit at the best alpha.
        predictions: For "auto", the held-out logits at each alpha.
        correlations: And their correlation with the labels.
    """

    scores: Scores
    best: list[int]

    def __init__(
        self,
        whole: LogisticFit,
        folds: FoldFits,
        scored: list[StoredDesign],
        search: AlphaSearch,
        rule: Rule,
    ) -> None:
        self.alphas: list[float] = []
        self.start: tuple[Tensor, Tensor] | None = None
        self.predictions: dict[float, Predictions] = {}
        self.correlations: dict[float, float] = {}
        self._whole = whole
        self._folds = folds
        self._scored = scored
        self._search = search
        self._rule = rule
        self._by_alpha: dict[float, Scores] = {}
        self._shares = None  # the user's folds count equally, and ours by their weight
        if search.folds is None:
            self._shares = torch.stack([rows.host_moments.weight for rows in scored])

    def walk_down(self, ascending: list[float], progress: bool) -> None:
        for alpha in tqdm(ascending[::-1], "alpha", disable=not progress, leave=False, delay=2):
            self._try(alpha)
            loss = self._loss()
            is_chosen = torch.tensor(self.best, device="cpu") == 0
            is_past_best = (loss[0] > (1 + FLAT) * loss.amin(0)) & ~is_chosen
            # A user's grid may start far above the best, where the loss is level too.
            may_end_level = self._search.grid is None and len(loss) > 2
            is_level = ((loss[0] - loss[:3][-1]).abs() < _LEVEL * loss[0]) & may_end_level
            if (is_past_best | is_level | (loss[0] <= _LOSS_LEFT * loss[-1])).all():
                return

    def walk_up(self, ascending: list[float]) -> None:
        """Try larger alphas for as long as the largest is the best."""
        for alpha in ascending:
            if len(self.alphas) - 1 not in self.best:
                return
            self._try(alpha)

    def modest(self, top: float, n_scored: float) -> float | None:
        """Return the largest alpha up to `top`, if the best lies beyond and shows no more skill."""
        best = self.alphas[self.best[0]]
        modest = max(alpha for alpha in self.alphas if alpha <= top)
        error = math.sqrt(2 / (n_scored * max(self._whole.n_outputs - 1, 1)))
        enough = min(2 * error, max(self.correlations[modest], 0) + error)
        return modest if best > top and self.correlations[best] < enough else None

    def _loss(self) -> Tensor:
        """Return the loss at each alpha, with a column for each choice."""
        loss = self.scores.loss
        return loss if self._search.per_target else loss.mean(1, keepdim=True)

    def _try(self, alpha: float) -> None:
        design = self._whole.design
        is_softmax = self._whole.is_softmax
        looseness = _LOOSENESS if self._whole.is_small else _LOOSENESS_OF_LARGE
        folds = list(zip(self._folds.solve(alpha, looseness), self._scored, strict=True))
        parts = [Scores(*to_host(*_scores(*fold, is_softmax, self._search))) for fold in folds]
        scores = Scores.mean(parts, self._shares)
        if isinstance(self._search, Automatic):
            self.predictions[alpha] = _predictions(folds)
            priors = torch.stack([fit.prior for fit, _ in folds]).cpu()
            tempered, correlation = _without_scale(self.predictions[alpha], priors, is_softmax)
            self.correlations[alpha] = design.ranks.gather(correlation)[0]
            cost = scores.loss.new_tensor([[tempered]])
            scores = Scores(cost, cost, scores.loss)
        self._by_alpha[alpha] = Scores(*map(design.agreed, scores))

        self.alphas = sorted(self._by_alpha)
        self.scores = Scores.joined([self._by_alpha[value] for value in self.alphas])
        if self._search.per_target:
            require_each_target(self.scores, self._whole.n_outputs)
        self.best = self._rule.best(self.alphas, self.scores).tolist()
        shared_best = self._rule._replace(per_target=False).best(self.alphas, self.scores)
        if self.alphas[int(shared_best)] == alpha:
            self.start = folds[-1][0][:2]


def _predictions(folds: list[tuple[FoldFit, StoredDesign]]) -> Predictions:
    """Return the logits of all the folds' and ranks' scored rows, or of a share if too many."""
    budget = budget_of()
    parts = []
    for fold, ((coef, intercept, _), scored) in enumerate(folds):
        step = math.ceil(scored.n_rows * len(intercept) / budget.held_out_values)
        rows = (weights_of(scored.data).cpu() > 0).nonzero()[::step, 0]
        for part in parts_of(scored, rows, budget.block_values // sum(coef.shape) + 1):
            logits = torch.addmm(intercept, part.x.double(), coef)
            parts.append(Predictions.of(logits, part.y, part.weight, rows=part.numbers, folds=fold))
    predictions = gathered(parts, scored.ranks)
    assert predictions is not None
    return predictions


def _without_scale(rows: Predictions, priors: Tensor, is_softmax: bool) -> tuple[float, float]:
    """Return the tempered loss, and the logits' correlation with y. Each fold has its prior."""
    prior = priors[rows.folds]
    evidence = rows.outputs - prior
    if is_softmax:
        evidence -= evidence.mean(1, keepdim=True)
    y = rows.y if rows.y.ndim == 2 else torch.nn.functional.one_hot(rows.y, priors.shape[1])
    y = y.double()
    shares = rows.shares
    # Measured from the first row, the targets of a single class are zeros, and not rounding.
    means = metrics.correlation_sums(evidence, y - y[:1], shares)
    correlation = float(metrics.correlation(means, pooled=True))
    return tempered_loss(evidence, prior, y, shares, is_softmax), correlation


def _scores(fit: FoldFit, scored: StoredDesign, is_softmax: bool, search: AlphaSearch) -> Scores:
    """Score one fold's fit. A `scoring` is shown the probabilities."""
    coef, intercept, _ = fit
    point = point_of(scored, coef, intercept)
    _, losses = loss_sums(scored, point, is_softmax, with_gradient=False)
    loss = losses[None] / scored.moments.weight
    if search.scoring is None:
        return Scores.of_loss(loss)

    scorer = scorer_for(search.scoring, scored, n_alphas=1)
    columns = range(len(intercept))
    for part in parts_of(scored, None, budget_of().block_values // sum(coef.shape) + 1):
        logits = torch.addmm(intercept, part.x.double(), coef)
        chances = logits.softmax(1) if is_softmax else logits.sigmoid()
        scorer.add(part, columns, (part.targets(columns).double() - chances)[:, None])
    return scorer.scores()._replace(loss=loss)
