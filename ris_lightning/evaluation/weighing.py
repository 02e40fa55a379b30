"""Fitting the behavior policy: every candidate for the ratios' denominator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.checks.base import Weighting
from ris_lightning.episodes import Episodes, countable
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.behavior.choice import default_fit
from ris_lightning.models.behavior.classifier import out_of_fold_chances
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.search import (
    select_anchored,
    select_correction,
    select_plain,
)
from ris_lightning.models.dropout import Dropout, dropout_of
from ris_lightning.models.variables import Variables
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import working
from ris_lightning.scores import is_whole
from ris_lightning.shared import Shared
from ris_lightning.units import Units

SLOW_CELLS = 2_000_000


def variables_of(episodes: Episodes, shared: Shared) -> Variables:
    return shared.once("variables", lambda: Variables(episodes, Units.of(episodes)))


def cuts_of(episodes: Episodes, shared: Shared) -> Dropout | None:
    return shared.once("cuts", lambda: dropout_of(episodes, Units.of(episodes)))


def is_slow(episodes: Episodes) -> bool:
    width = 1 if episodes.observations is None else episodes.observations.shape[1]
    return episodes.steps * width > SLOW_CELLS


def fit_name(log: ScoredLog, settings: Settings) -> str:
    if settings.fit is not None:
        return settings.fit if isinstance(settings.fit, str) else type(settings.fit).__name__
    # Over one step a fit's noise does not compound, so one fit can serve every target.
    long = log.episodes.steps > len(log.episodes)
    has_anchor = is_whole(log.behavior) or (long and is_whole(log.target))
    return default_fit(countable(log.episodes), has_anchor)


def weigh(
    log: ScoredLog, settings: Settings, shared: Shared, network_fits: Mapping[str, Array]
) -> list[Weighting]:
    """`ris` comes first."""
    episodes, name = log.episodes, fit_name(log, settings)
    cuts, variables = cuts_of(episodes, shared), variables_of(episodes, shared)

    def weighting(name: str, log_prob: Array, **known: Any) -> Weighting:
        own = log.target.log_prob - log_prob
        log_ratios, diagnostics = own, diagnose(episodes.offsets, own)
        if cuts is not None:
            log_ratios = own + cuts.log_factors
            whole = diagnose(episodes.offsets, log_ratios)
            diagnostics = replace(whole, mean_step_ratio=diagnostics.mean_step_ratio)
        return Weighting(name, log_ratios, diagnostics, own, **known)

    def closed_form() -> Selection:
        with working("Fitting and testing the behavior policy", is_slow(episodes)):
            grow = settings.fit is None
            if name == "anchored":
                return select_anchored(log.target, log.behavior, settings.history, variables, grow)
            return select_plain(name, settings.history, variables, grow)

    if not isinstance(settings.fit, str | None):
        log_prob, tested = shared.once("fit", lambda: _by_classifier(settings, variables))
        weightings = [weighting("ris", log_prob, tested=tested)]
    elif name == "mlp":
        from ris_lightning.training.network_fit import fit_network  # Lightning is slow to load

        stops = fit_network(log, settings.history, settings.gamma, settings.seed)
        network_fits, weightings = {"ris": stops.pop("ris_val_nll"), **stops}, []
    else:
        tested = closed_form() if name == "anchored" else shared.once("fit", closed_form)
        weightings = [weighting("ris", tested.fit.log_prob(), fit=tested.fit, tested=tested)]
    weightings += [weighting(name, logp, trained=True) for name, logp in network_fits.items()]
    if log.behavior is not None:
        weightings.insert(1, weighting("ois", log.behavior.log_prob))
    return weightings


def _by_classifier(settings: Settings, variables: Variables) -> tuple[Array, Selection]:
    """Its log-probabilities are used as they are. A correction of them only serves the checks."""
    episodes = variables.episodes
    chances = out_of_fold_chances(settings.fit, episodes, variables.units, settings.history)
    log_prob = np.log(chances[np.arange(episodes.steps), dense_codes(episodes.actions)])
    return log_prob, select_correction(chances, variables)
