"""Estimates from a model of the whole system, and when one is worth making."""

from ris_lightning.checks.base import COLLAPSED_ESS, UNRELIABLE, Setting
from ris_lightning.checks.weights import LOW_ESS
from ris_lightning.episodes import Episodes, countable
from ris_lightning.errors import InputError, require
from ris_lightning.evaluation.choice import Candidate
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.weighing import is_slow
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.values.horizon import Horizon, horizon_of
from ris_lightning.models.values.marginal import MarginalEstimator
from ris_lightning.policies.acting import Actor, actor_of
from ris_lightning.progress import notice, working
from ris_lightning.scores import Amounts, is_whole

WEIGHT_CHECKS = ("effective_episodes", "overlap", "tail", "mean_weight")
POOR_ERROR = 1.5  # times the logged mean's standard error, which no model can much improve on
MOST_CELLS, LONGEST_EPISODE = 100_000_000, 5_000


def model_of(setting: Setting, settings: Settings, weighted: Candidate) -> Modelled | None:
    episodes, asked = setting.log.episodes, settings.q_fit
    if asked == "dynamics":
        return _by_dynamics(setting, settings, weighted)
    if asked in ("none", "mlp") or (asked is None and episodes.q is not None):
        return None
    long, faults = episodes.steps > len(episodes), weighted.findings.among(WEIGHT_CHECKS)
    if isinstance(setting.log.target, Amounts):
        return _by_dynamics(setting, settings, weighted)
    if len(episodes) < COLLAPSED_ESS:
        return None
    if countable(episodes):
        wanted = faults.warnings() or (long and is_whole(setting.log.target))
        return _by_counts(setting, settings) if wanted and len(episodes) >= LOW_ESS else None
    estimate = weighted.evidence.estimate
    noisy = estimate.squared_error > POOR_ERROR**2 * setting.logged.squared_error
    if long and (noisy or estimate.ess < LOW_ESS or faults.verdict == UNRELIABLE):
        return _by_dynamics(setting, settings, weighted)
    return None


def _horizon(setting: Setting, settings: Settings) -> Horizon:
    episodes = setting.log.episodes
    return setting.shared.once("horizon", lambda: horizon_of(episodes, settings.horizon))


def _by_counts(setting: Setting, settings: Settings) -> Modelled | None:
    episodes = setting.log.episodes
    with working("Solving the model of counts", is_slow(episodes)):
        given = setting.variables, _horizon(setting, settings), settings.gamma, setting.cuts
        estimator = setting.shared.once("marginal", lambda: MarginalEstimator(*given))
        return estimator.estimate(setting.log.target.log_prob)


def _obstacle(episodes: Episodes, target: Actor | None) -> str:
    width = 0 if episodes.observations is None else episodes.observations.shape[1]
    width += 0 if episodes.states is None else int(episodes.states.max())
    if len(episodes) < COLLAPSED_ESS:
        return f"{COLLAPSED_ESS} episodes or more"
    if width * episodes.steps > MOST_CELLS or episodes.lengths.max() > LONGEST_EPISODE:
        return f"at most {MOST_CELLS:,} feature cells, and {LONGEST_EPISODE:,} steps an episode"
    if target is None:
        return (
            "a target that can act in new situations. Give it with --target, or in Python as an "
            "agent, a model or a function of the state and the features"
        )
    return ""


def _by_dynamics(setting: Setting, settings: Settings, weighted: Candidate) -> Modelled | None:
    """Unless they are needed, an obstacle leaves the answer to the weights."""
    log, asked = setting.log, settings.q_fit == "dynamics"
    episodes, needed = log.episodes, asked or isinstance(log.target, Amounts)
    target = actor_of(log.target_policy, episodes, log.target, log.target_mode == "deterministic")
    if obstacle := _obstacle(episodes, target):
        cause = (
            "--q-fit dynamics" if asked else "Having no weights, a deterministic continuous target"
        )
        require(not needed, f"{cause} needs {obstacle}.")
        return None
    from ris_lightning.models.values.dynamics import appraisal  # Lightning is slow to load

    assert target is not None
    near = not weighted.evidence.weighting.collapsed
    quick = near and not asked  # it will only share the answer with the weights
    dynamics = setting.shared.once(
        ("dynamics", quick),
        lambda: appraisal.learn_dynamics(
            episodes, _horizon(setting, settings), setting.variables.units, settings.gamma, quick
        ),
    )
    behavior = actor_of(log.behavior_policy, episodes, log.behavior)
    try:
        with working("Running the policies in the learnt dynamics", True):
            return appraisal.appraise(
                dynamics, appraisal.Sides(target, behavior, setting.logged, near)
            )
    except InputError as error:
        if needed:
            raise
        notice(f"{error} The learnt dynamics are not used.")
        return None
