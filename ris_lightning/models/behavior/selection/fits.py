"""A behavior fit by name, together with what testing it finds."""

from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.models.behavior.anchored import EpisodeMixture
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.choice import closed_form_fit, solve
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.design import Design, plain_design
from ris_lightning.models.behavior.logistic import LogisticFit
from ris_lightning.models.behavior.selection.base import Mended
from ris_lightning.models.behavior.selection.counts import mend_counts
from ris_lightning.models.behavior.selection.regression import mend_regression, penalised_likelihood
from ris_lightning.models.behavior.selection.variables import Variables
from ris_lightning.policies.scoring import ScoredLog

POWERS = {"logarithm": 0.0, "cube root": 1 / 3}
MANY_STEPS, HOPELESS_ESS = 50_000, 5


def tested_fit(log: ScoredLog, name: str, history: int, variables: Variables, grow: bool) -> Mended:
    """If it may not `grow`, what it lacks goes in `further`."""
    episodes = log.episodes
    named, design = closed_form_fit(name, episodes, log.target, log.behavior, history)
    if design is None:
        assert isinstance(named, CountFit)
        mended = mend_counts(named, variables)
    elif _past_mending(log, named):
        return Mended(named, limits=("any term, since the log is long and its weights collapse",))
    else:
        inner = named.inner if isinstance(named, EpisodeMixture) else named
        mended = mend_regression(design, variables, None if inner.separated else inner)  # type: ignore[arg-type]
        if name == "linear" and mended.terms:
            mended = _with_best_power(mended, design, variables)
        if name == "anchored":
            mended = _mixed(mended, episodes)
    if grow:
        return mended
    return Mended(named, limits=mended.limits, further=mended if mended.terms else None)


def _past_mending(log: ScoredLog, fit: BehaviorFit) -> bool:
    """Whether minutes of testing would be spent on weights that cannot be used."""
    episodes = log.episodes
    if not isinstance(fit, EpisodeMixture) or episodes.steps < MANY_STEPS:
        return False
    return diagnose(episodes.offsets, log.target.log_prob - fit.log_prob()).ess < HOPELESS_ESS


def _mixed(mended: Mended, episodes: Episodes) -> Mended:
    further = mended.further and _mixed(mended.further, episodes)
    return mended._replace(fit=EpisodeMixture(mended.fit, episodes), further=further)


def _with_best_power(mended: Mended, design: Design, variables: Variables) -> Mended:
    """Positive amounts, such as doses and prices, are often normal on another scale."""
    episodes = variables.episodes
    if episodes.discrete or episodes.actions.min() <= 0:
        return mended
    logs, options = np.log(episodes.actions.astype(np.float64)), {}
    for name, power in POWERS.items():
        values = np.expm1(power * logs) / power if power else logs
        own = plain_design(replace(episodes, actions=values), design.features)
        options[name] = replace(own, log_scale=own.log_scale + (1 - power) * logs.sum(axis=1))
    likelihoods = {name: solve(own).log_prob().sum() for name, own in options.items()}
    name = max(likelihoods, key=likelihoods.__getitem__)
    if likelihoods[name] < solve(design).log_prob().sum():
        return mended
    other = mend_regression(options[name], variables)
    other = other._replace(terms=(f"shape: {name}", *other.terms))
    return max(mended, other, key=penalised_likelihood)


def recalibrated(chances: Array, variables: Variables) -> Mended:
    """A classifier's probabilities, corrected by a regression that is then mended."""
    logits, episodes = np.log(chances), variables.episodes
    features = np.array([variable.standard() for variable in variables.seen]).T
    design = Design(
        features.reshape(episodes.steps, -1), dense_codes(episodes.actions), chances.shape[1],
        logits, logits[..., None],
    )  # fmt: skip
    return mend_regression(design, variables, LogisticFit(design))
