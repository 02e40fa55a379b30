"""Estimates from a model of the whole system, and when one is worth making."""

from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.base import UNRELIABLE
from ris_lightning.episodes import Episodes, countable, is_sequential, unseen_steps
from ris_lightning.errors import InputError, require
from ris_lightning.evaluation.checking import Evidence
from ris_lightning.evaluation.choice import Candidate
from ris_lightning.models.values.base import Modelled
from ris_lightning.policies.acting import Actor, actor_of
from ris_lightning.progress import notice, working
from ris_lightning.scores import Amounts, is_whole
from ris_lightning.thresholds import MIN_SAMPLE, POOR_ERROR, SMALL_SAMPLE

MOST_SIMULATED_CELLS = 100_000_000
LONGEST_SIMULATED_EPISODE = 5_000


def model_of(weighted: Candidate) -> Modelled | None:
    evidence = weighted.evidence
    context = evidence.context
    log = evidence.log
    episodes = log.episodes
    asked = context.settings.q_fit
    if asked in ("none", "mlp") or (asked is None and episodes.q is not None):
        return None
    if asked == "dynamics" or isinstance(log.target, Amounts):
        return _by_dynamics(evidence)
    if context.has_unseen_rewards:  # a model would learn from what holds their place
        return None
    faults = weighted.findings.among(["effective_episodes", "overlap", "tail", "mean_weight"])
    if countable(episodes):
        wanted = faults.failures() or (is_sequential(episodes) and is_whole(log.target))
        if not wanted or context.units.weights.copies < SMALL_SAMPLE:
            return None
        with working("Solving the model of counts", context.is_slow):
            return context.marginal.estimate(log.target.log_prob)
    if context.is_sample:
        return None
    estimate = evidence.estimate
    noisy = estimate.squared_error > POOR_ERROR**2 * context.logged_value(0).squared_error
    poor = noisy or estimate.ess < SMALL_SAMPLE or faults.verdict == UNRELIABLE
    return _by_dynamics(evidence) if poor and is_sequential(episodes) else None


def _obstacle(episodes: Episodes, target: Actor | None) -> str:
    width = 0 if episodes.observations is None else episodes.observations.shape[1]
    width += 0 if episodes.states is None else int(episodes.states.max())
    if CaseWeights.of(episodes).copies < MIN_SAMPLE:
        return f"{MIN_SAMPLE} episodes or more"
    if unseen_steps(episodes).any():
        return "a log in which every reward was seen"
    if episodes.origin is not None and episodes.origin.is_staged:
        return "one row a step, since each --stage has columns of its own"
    too_long = episodes.lengths.max() > LONGEST_SIMULATED_EPISODE
    if too_long or width * episodes.steps > MOST_SIMULATED_CELLS:
        return (
            f"at most {MOST_SIMULATED_CELLS:,} feature cells, and {LONGEST_SIMULATED_EPISODE:,} "
            "steps an episode"
        )
    if target is None:
        return (
            "a target that can act in new situations. Give it with --target, or in Python as an "
            "agent, a model or a function of the state and the features"
        )
    return ""


def _by_dynamics(evidence: Evidence) -> Modelled | None:
    """Unless they are needed, an obstacle leaves the answer to the weights."""
    context = evidence.context
    log = evidence.log
    episodes = log.episodes
    asked = context.settings.q_fit == "dynamics"
    needed = asked or isinstance(log.target, Amounts)
    target = actor_of(log.target_policy, episodes, log.target, log.target_mode == "deterministic")
    if obstacle := _obstacle(episodes, target):
        cause = (
            "--q-fit dynamics" if asked else "Having no weights, a deterministic continuous target"
        )
        require(not needed, f"{cause} needs {obstacle}.")
        return None
    from ris_lightning.models.values.dynamics.appraisal import Sides, appraise  # slow to load

    assert target is not None
    near = not evidence.weighting.judged.collapsed
    # Near the log, the dynamics only share the answer with the weights.
    dynamics = context.quick_dynamics if near and not asked else context.dynamics
    behavior = actor_of(log.behavior_policy, episodes, log.behavior)
    try:
        with working("Running the policies in the learnt dynamics", True):
            return appraise(dynamics, Sides(target, behavior, context.logged_value(0), near))
    except InputError as error:
        if needed:
            raise
        notice(f"{error} The learnt dynamics are not used.")
        return None
