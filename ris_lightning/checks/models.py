"""Whether a model of the system, by counts or by networks, can carry the estimate."""

from collections.abc import Iterator

from ris_lightning.checks.base import CAUTION, COLLAPSED_ESS, UNRELIABLE, Concern, Evidence
from ris_lightning.models.values.base import Modelled
from ris_lightning.thresholds import SMALL_SHARE

BEYOND_CHANCE = 5.0  # deviations
SOME_WIDENED, MUCH_UNSEEN = 0.25, 0.5
FEWEST_EFFECTIVE_STEPS = 50
MOST_UNEXPLAINED, MOST_REPLAY_MISS, MOST_STRAYED, MOST_MEMORY_GAIN = 1.1, 0.5, 0.25, 0.03


def _model(evidence: Evidence) -> Modelled:
    assert evidence.model is not None
    return evidence.model


def _depends_on(evidence: Evidence, times: bool) -> str:
    found = _model(evidence).dependences
    scores = found.on_time if times else found.on_the_past
    return " and ".join(n for n, score in scores.items() if score > BEYOND_CHANCE)


def check_markov(evidence: Evidence) -> Iterator[Concern]:
    if causes := _depends_on(evidence, times=False):
        yield Concern(
            UNRELIABLE,
            f"The state is not Markov: what follows a state and an action also depends on "
            f"{causes}. The model of counts assumes otherwise. Add what is missing to --state.",
        )


def check_steadiness(evidence: Evidence) -> Iterator[Concern]:
    if causes := _depends_on(evidence, times=True):
        yield Concern(
            UNRELIABLE,
            f"The dynamics are not steady: what follows a state and an action changes with "
            f"{causes}. The model of counts assumes that it does not. Add the period to --state.",
        )


def check_counts(evidence: Evidence) -> Iterator[Concern]:
    found = _model(evidence).diagnostics
    unseen, widened, steps = (
        found[k] for k in ("unseen_share", "widened_share", "effective_steps")
    )
    text = (
        f"{unseen:.1%} of the target's steps take an action that the log lacks in that state. "
        f"Unseen and rare actions account for {widened:.0%} of the interval's width."
    )
    if unseen > MUCH_UNSEEN or (widened > SOME_WIDENED and unseen > 1e-6):
        verdict = UNRELIABLE if unseen > MUCH_UNSEEN else CAUTION
        yield Concern(verdict, f"The counts are sparse: {text} Log more, or merge states.")
    else:
        yield Concern.remark(text)
    if min(steps, len(evidence.episodes)) < FEWEST_EFFECTIVE_STEPS:
        yield Concern(
            UNRELIABLE if steps < COLLAPSED_ESS else CAUTION,
            f"The model rests on about {steps:.0f} effective steps from "
            f"{len(evidence.episodes):,} episodes. Log more.",
        )


def check_horizon(evidence: Evidence) -> Iterator[Concern]:
    if (share := _model(evidence).diagnostics["unfinished_share"]) > SMALL_SHARE:
        yield Concern(
            UNRELIABLE,
            f"The log shows no time limit, and in the model {share:.0%} of the target's episodes "
            "go on far longer than any logged one. Give the limit with --horizon, or set --gamma.",
        )


def check_model_alone(evidence: Evidence) -> Iterator[Concern]:
    """The checks can show that a model is wrong, but not that it is right enough."""
    episodes, tested = evidence.episodes, evidence.weighting.tested
    if _model(evidence).kind == "dynamics":
        yield Concern(
            CAUTION,
            "The weights cannot answer, so this rests on a learnt model of the dynamics. Its range "
            "comes from the model's own spread and checks, and is not a 95% interval.",
        )
    elif episodes.steps > len(episodes) or tested is None or (tested.further or tested).terms:
        yield Concern(
            CAUTION,
            "The weights are poor, so this rests on a model of counts. Its interval holds if the "
            "state and the action alone decide what follows, which a log can test only roughly.",
        )


def check_held_out(evidence: Evidence) -> Iterator[Concern]:
    share = _model(evidence).diagnostics["unexplained_share"]
    text = f"On held-out episodes, the model's squared error is {share:.0%} of a constant guess's."
    if share > MOST_UNEXPLAINED:
        yield Concern(UNRELIABLE, f"{text} It has learnt nothing that carries over. Log more.")
    else:
        yield Concern.remark(text)


def check_memory(evidence: Evidence) -> Iterator[Concern]:
    if (gain := _model(evidence).diagnostics["memory_gain"]) > MOST_MEMORY_GAIN:
        yield Concern(
            UNRELIABLE,
            f"The observations seem to hide part of the state: earlier steps explain a further "
            f"{gain:.0%} of the variance of what follows an action. Add what is missing to --obs.",
        )


def check_replay(evidence: Evidence) -> Iterator[Concern]:
    found = _model(evidence).diagnostics
    text = (
        f"In the model the behavior policy earns {found['replay']:.4g}, against a logged "
        f"{evidence.setting.logged.value:.4g}."
    )
    if found["replay_miss"] > MOST_REPLAY_MISS:
        remedy = "Log more, give --behavior, or add to --obs what the system depends on."
        yield Concern(UNRELIABLE, f"{text} It cannot reproduce the log. {remedy}")
    else:
        yield Concern.remark(text)


def check_straying(evidence: Evidence) -> Iterator[Concern]:
    share = _model(evidence).diagnostics["strayed_share"]
    text = f"{share:.0%} of the target's steps in the model are far from every logged step."
    if share > MOST_STRAYED:
        remedy = "Log a policy that is closer to the target."
        yield Concern(UNRELIABLE, f"{text} The model is only guessing there. {remedy}")
    else:
        yield Concern.remark(text)
