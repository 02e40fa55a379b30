"""Choosing a closed-form fit for a log."""

from ris_lightning.episodes import Episodes
from ris_lightning.errors import require
from ris_lightning.features import regression_features
from ris_lightning.models.behavior.anchored import EpisodeMixture, anchored_design
from ris_lightning.models.behavior.base import BehaviorFit, RegressionFit
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.design import Design, plain_design
from ris_lightning.models.behavior.least_squares import GaussianFit
from ris_lightning.models.behavior.logistic import LogisticFit
from ris_lightning.scores import Scorer


def require_countable(episodes: Episodes) -> None:
    require(
        episodes.discrete and (episodes.states is not None or episodes.observations is None),
        "Counts need discrete actions and a discrete state. Use a linear fit, or name a --state.",
    )


def default_fit(tabular: bool, has_anchor: bool) -> str:
    if tabular:
        return "counts"
    return "anchored" if has_anchor else "linear"


def solve(design: Design) -> RegressionFit:
    return LogisticFit(design) if design.discrete else GaussianFit(design)


def closed_form_fit(
    name: str, episodes: Episodes, target: Scorer | None, behavior: Scorer | None, history: int
) -> tuple[BehaviorFit, Design | None]:
    """The fit and, unless it counts, the regression that it solves."""
    if name == "counts":
        require_countable(episodes)
        return CountFit(episodes, history), None
    if name == "anchored":
        design = anchored_design(episodes, target, behavior, history)
        return EpisodeMixture(solve(design), episodes), design
    design = plain_design(episodes, regression_features(episodes, history))
    return solve(design), design
