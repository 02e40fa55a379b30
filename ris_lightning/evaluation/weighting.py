"""Every candidate for the denominator of one target's importance ratios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.checks.copying import Copies
from ris_lightning.checks.overlap import Overlap
from ris_lightning.episodes import Episodes, countable, is_sequential
from ris_lightning.estimators.blocks import split_into_blocks
from ris_lightning.estimators.contributions import Projection
from ris_lightning.estimators.diagnostics import Diagnostics, EpisodeWeights
from ris_lightning.estimators.weights import step_log_weights
from ris_lightning.evaluation.behavior import FittedBehavior
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.choice import default_fit
from ris_lightning.models.behavior.hurdle import has_mass_at_zero
from ris_lightning.models.behavior.selection.hints import with_hints
from ris_lightning.models.behavior.selection.search import select_anchored
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import working
from ris_lightning.scores import Normals, is_whole
from ris_lightning.thresholds import NOTABLE_INFLATION

NOISE_PROBES = 8


@dataclass(frozen=True, eq=False)
class Ratios:
    """Turns any behavior policy's log-probabilities into one target's log ratios."""

    context: LogContext
    target_logp: Array
    copies: Copies | None

    def of_policies(self, log_prob: Array) -> Array:
        log_ratios = self.target_logp - log_prob
        if self.copies is not None:
            log_ratios[self.copies.steps] = 0
        return log_ratios

    def with_cuts(self, log_ratios: Array) -> Array:
        dropout = self.context.dropout
        return log_ratios if dropout is None else log_ratios + dropout.log_factors

    def under(self, log_prob: Array) -> Array:
        return self.with_cuts(self.of_policies(log_prob))


@dataclass(frozen=True, eq=False)
class Weighting:
    name: str
    ratios: Ratios
    log_prob: Array  # (N,) of the behavior policy
    behavior: FittedBehavior | None = None  # for the `ris` weights
    trained: bool = False  # whether it is a network, stopped by a rule

    @property
    def fit(self) -> BehaviorFit | None:
        return None if self.behavior is None else self.behavior.fit

    @cached_property
    def policy_log_ratios(self) -> Array:
        return self.ratios.of_policies(self.log_prob)

    @cached_property
    def log_ratios(self) -> Array:
        return self.ratios.with_cuts(self.policy_log_ratios)

    @cached_property
    def whole(self) -> EpisodeWeights:
        """The weights at each episode's end."""
        units = self.ratios.context.units
        return EpisodeWeights.of(units.offsets, self.log_ratios, units.weights)

    @cached_property
    def judged(self) -> EpisodeWeights:
        """The weights at the last step that the discount leaves any importance."""
        context = self.ratios.context
        episodes = context.episodes
        if context.judged_steps == episodes.lengths.max():
            return self.whole
        early = np.where(episodes.times < context.judged_steps, self.log_ratios, 0)
        return EpisodeWeights.of(episodes.offsets, early, context.units.weights)

    @cached_property
    def by_stakes(self) -> EpisodeWeights:
        """What an episode can add to an estimate: its steps' weights, by what each has at stake."""
        if self.judged is self.whole:
            return self.whole
        context = self.ratios.context
        totals = log_weights_by_stakes(context.episodes, self.log_ratios, context.stakes)
        return EpisodeWeights.of(np.arange(len(totals) + 1), totals, context.units.weights)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """As the report gives them. The mean step ratio is of the two policies alone."""
        if self.log_ratios is self.policy_log_ratios:
            return self.whole.diagnostics
        cases = self.ratios.context.units.step_weights
        with np.errstate(over="ignore"):
            mean_step_ratio = float(cases.mean(np.exp(self.policy_log_ratios)))
        return replace(self.whole.diagnostics, mean_step_ratio=mean_step_ratio)

    @cached_property
    def overlap(self) -> Overlap:
        context = self.ratios.context
        return Overlap(
            self.policy_log_ratios, self.judged, self.fit, context.variables, context.judged_steps
        )

    @cached_property
    def absorbs_clusters(self) -> bool:
        """Whether the fit would take much of the clusters' own noise for what it explains.

        It does if few clusters share a parameter, as when each school has one treated class.
        """
        units = self.ratios.context.units
        if self.fit is None or units.clusters is None or self.judged.collapsed:
            return False
        ratios = np.exp(self.policy_log_ratios - self.policy_log_ratios.max())
        before = after = 0.0
        for signs in units.signs(NOISE_PROBES):
            noise = signs * ratios
            totals = units.step_totals(np.array([noise, noise - self.fit.explained(noise)]))
            before += totals[0] @ totals[0]
            after += totals[1] @ totals[1]
        return bool(before > NOTABLE_INFLATION * after)

    @property
    def resamples(self) -> int:
        """By default, there are some only where influences would mislead."""
        assert self.behavior is not None
        asked = self.behavior.settings.resamples is not None
        wanted = asked or self.behavior.is_nonlinear or self.absorbs_clusters
        return self.behavior.resamples if wanted and not self.ratios.context.is_sample else 0

    @property
    def explained(self) -> Projection | None:
        """The part of an estimate's error that the fits of the actions and the losses cancel."""
        if self.absorbs_clusters and not self.resamples:
            return None
        context = self.ratios.context
        parts = [] if self.fit is None else [self._explained_by_actions]
        if context.dropout is not None and context.has_unseen_rewards:
            parts.append(context.dropout.explained)
        return (lambda slopes: reduce(add, (part(slopes) for part in parts))) if parts else None

    def _explained_by_actions(self, slopes: Array) -> Array:
        assert self.fit is not None
        copies = self.ratios.copies
        return self.fit.explained(slopes if copies is None else slopes * ~copies.steps)


def log_weights_by_stakes(episodes: Episodes, log_ratios: Array, stakes: Array) -> Array:
    """(m,) from each step's share of what is at stake."""
    logs = step_log_weights(split_into_blocks(episodes.offsets), log_ratios)
    logs += safe_log(stakes)[episodes.times.clip(max=len(stakes) - 1)]
    return np.logaddexp.reduceat(logs, episodes.offsets[:-1])


def lacks_the_zero_dose(log: ScoredLog) -> bool:
    """Whether the log has doses of exactly 0, which a normal target never gives."""
    return isinstance(log.target, Normals) and has_mass_at_zero(log.episodes)


def fit_name(log: ScoredLog, settings: Settings) -> str:
    if settings.fit is not None:
        return settings.fit if isinstance(settings.fit, str) else type(settings.fit).__name__
    # Over one step a fit's noise does not compound, so one fit can serve every target.
    episodes = log.episodes
    of_target = is_sequential(episodes) and is_whole(log.target) and not has_mass_at_zero(episodes)
    return default_fit(countable(episodes), has_anchor=is_whole(log.behavior) or of_target)


def fit_networks(log: ScoredLog, settings: Settings) -> dict[str, Array]:
    """The log-probabilities of `--fit mlp` under each stopping rule. The first stands as `ris`."""
    from ris_lightning.training.network_fit import fit_network  # Lightning is slow to load

    stops = fit_network(log, settings.history, settings.gamma, settings.seed)
    return {"ris": stops.pop("ris_val_nll"), **stops}


def weightings_of(
    log: ScoredLog, ratios: Ratios, network_fits: Mapping[str, Array]
) -> list[Weighting]:
    """`ris` comes first, and then `ois` if there is one."""
    context = ratios.context
    networks = dict(network_fits)
    if "ris" in networks:
        behavior = FittedBehavior(context.variables, context.settings, networks.pop("ris"))
    else:
        with working("Fitting and testing the behavior policy", context.is_slow):
            behavior = _closed_form(log, ratios)
    found = [Weighting("ris", ratios, behavior.log_prob, behavior, "ris" in network_fits)]
    if log.behavior is not None:
        found.append(Weighting("ois", ratios, log.behavior.log_prob))
    return found + [Weighting(name, ratios, own, trained=True) for name, own in networks.items()]


def _closed_form(log: ScoredLog, ratios: Ratios) -> FittedBehavior:
    context = ratios.context
    settings = context.settings
    variables = context.variables
    if fit_name(log, settings) != "anchored":
        return context.behavior if settings.fit is not None else _hinted(log, ratios)
    selection = select_anchored(
        log.target,
        log.behavior,
        settings.history,
        variables,
        grow=settings.fit is None,
        judged_steps=context.judged_steps,
    )
    return FittedBehavior.of(selection, variables, settings)


def _hinted(log: ScoredLog, ratios: Ratios) -> FittedBehavior:
    shared = ratios.context.behavior
    variables = shared.variables
    assert shared.selection is not None
    logged = None if log.behavior is None else log.behavior.log_prob
    target = log.target if ratios.copies is None else None  # a copy would give the action away
    selection = with_hints(shared.selection, variables, shared.settings.history, logged, target)
    if selection is shared.selection:
        return shared
    return FittedBehavior.of(selection, variables, shared.settings)
