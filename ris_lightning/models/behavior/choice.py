"""The closed-form behavior models by name."""

from functools import partial

from ris_lightning.episodes import Episodes
from ris_lightning.errors import require
from ris_lightning.features import Features
from ris_lightning.models.behavior.anchored import anchored_design
from ris_lightning.models.behavior.counts import CountModel
from ris_lightning.models.behavior.design import PlainDesigner
from ris_lightning.models.behavior.regression import RegressionModel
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


def plain_model(name: str, episodes: Episodes, history: int = 0) -> CountModel | RegressionModel:
    """`name` is "counts" or "linear"."""
    if name == "counts":
        require_countable(episodes)
        return CountModel(history)
    return RegressionModel(PlainDesigner.learn(episodes, history))


def anchored_model(
    episodes: Episodes, target: Scorer, behavior: Scorer | None, history: int = 0
) -> RegressionModel:
    features = Features.learn(episodes, history)
    return RegressionModel(
        partial(anchored_design, target=target, behavior=behavior, history=history, seen=features)
    )
