"""Whether a model of the system, by counts or by networks, can carry the estimate."""

from collections.abc import Iterator, Mapping

from ris_lightning.checks.base import CAUTION, UNRELIABLE, Finding, failed, not_judged, passed
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.thresholds import (
    BEYOND_SEARCH,
    LARGE_SAMPLE,
    LARGE_SHARE,
    MIN_SAMPLE,
    MOST_MEMORY_GAIN,
    MOST_NOISE_RATIO,
    MOST_SHARE,
    MOST_UNEXPLAINED,
    NOTICEABLE_SHARE,
    SAME_PROBABILITY,
    SMALL_SHARE,
)

# The checks can show that a model is wrong, but not that it is right enough.
DYNAMICS_ALONE = failed(
    CAUTION,
    "The weights cannot answer, so this rests on a learnt model of the dynamics. Its range was "
    "measured on simulated systems, and is not a 95% interval for this one.",
)


def check_counts_alone(sequential: bool, selection: Selection | None) -> Finding:
    if sequential or selection is None or (selection.further or selection).terms:
        return failed(
            CAUTION,
            "The weights are poor, so this rests on a model of counts. Its interval holds if the "
            "state and the action alone decide what follows, which a log can test only roughly.",
        )
    return passed("With one step, there is no past to ignore.")


def _causes(z_scores: Mapping[str, float]) -> str:
    return " and ".join(name for name, score in z_scores.items() if score > BEYOND_SEARCH)


def check_markov(z_scores: Mapping[str, float]) -> Finding:
    if causes := _causes(z_scores):
        return failed(
            UNRELIABLE,
            f"The state is not Markov: what follows a state and an action also depends on "
            f"{causes}. The model of counts assumes otherwise. Add what is missing to --state.",
        )
    return passed("The past adds nothing to the state and the action.")


def check_steadiness(z_scores: Mapping[str, float]) -> Finding:
    if causes := _causes(z_scores):
        return failed(
            UNRELIABLE,
            f"The dynamics are not steady: what follows a state and an action changes with "
            f"{causes}. The model of counts assumes that it does not. Add the period to --state.",
        )
    return passed("The dynamics do not change over time.")


def check_counts(diagnostics: Mapping[str, float], episodes: int) -> Iterator[Finding]:
    unseen_share = diagnostics["unseen_share"]
    widened_share = diagnostics["widened_share"]
    effective_steps = diagnostics["effective_steps"]
    text = (
        f"{unseen_share:.1%} of the target's steps take an action that the log lacks in that "
        f"state. Unseen and rare actions account for {widened_share:.0%} of the interval's width."
    )
    sparse = f"The counts are sparse: {text} Log more, or merge states."
    if unseen_share > MOST_SHARE:
        yield failed(UNRELIABLE, sparse)
    elif widened_share > LARGE_SHARE and unseen_share > SAME_PROBABILITY:
        yield failed(CAUTION, sparse)
    else:
        yield passed(text)
    if min(effective_steps, episodes) < LARGE_SAMPLE:
        yield failed(
            UNRELIABLE if effective_steps < MIN_SAMPLE else CAUTION,
            f"The model rests on about {effective_steps:.0f} effective steps from {episodes:,} "
            "episodes. Log more.",
        )


def check_horizon(unfinished_share: float) -> Finding:
    if unfinished_share > SMALL_SHARE:
        return failed(
            UNRELIABLE,
            f"The log shows no time limit, and in the model {unfinished_share:.0%} of the target's "
            "episodes go on far longer than any logged one. Give the limit with --horizon, or set "
            "--gamma.",
        )
    return passed("The model's episodes end as the log's do.")


def check_held_out(share: float) -> Finding:
    text = f"On held-out episodes, the model's squared error is {share:.0%} of a constant guess's."
    if share > MOST_UNEXPLAINED:
        return failed(UNRELIABLE, f"{text} It has learnt nothing that carries over. Log more.")
    return passed(text)


def check_memory(gain: float) -> Finding:
    if gain > MOST_MEMORY_GAIN:
        return failed(
            UNRELIABLE,
            f"The observations seem to hide part of the state: earlier steps explain a further "
            f"{gain:.0%} of the variance of what follows an action. Add what is missing to --obs.",
        )
    return passed("Earlier steps add little to the observations.")


def check_replay(diagnostics: Mapping[str, float], logged: float) -> Finding:
    """The miss is a share of the returns' deviation, or of the gap between the policies."""
    replay = diagnostics["replay"]
    text = f"In the model the behavior policy earns {replay:.4g}, against a logged {logged:.4g}."
    if diagnostics["replay_miss"] <= MOST_SHARE:
        return passed(text)
    if diagnostics["replay_is_fitted"] and "held_out_error" in diagnostics:
        # The calibration needs no behavior policy, so it decides.
        return failed(CAUTION, f"{text} That policy is only fitted. Give it with --behavior.")
    remedy = "Log more, give --behavior, or add to --obs what the system depends on."
    return failed(UNRELIABLE, f"{text} It cannot reproduce the log. {remedy}")


def check_calibration(diagnostics: Mapping[str, float]) -> Finding:
    """The miss is on the same scale as the replay's."""
    if "held_out_error" not in diagnostics:
        return not_judged("Too few logged steps are where the target goes to test the model there.")
    text = (
        "On held-out steps, weighted to where the target goes, the model's errors add up to "
        f"{diagnostics['held_out_error']:.3g}."
    )
    if diagnostics["held_out_miss"] > MOST_SHARE:
        return failed(UNRELIABLE, f"{text} It is wrong where it matters. Log more there.")
    if (ratio := diagnostics.get("noise_ratio", 1)) > MOST_NOISE_RATIO:
        return failed(
            UNRELIABLE,
            f"Where the target goes, held-out steps vary {ratio:.1f} times as much as the model's "
            "noise. It lacks some of what can happen. Log more there.",
        )
    return passed(text)


def check_second_opinion(diagnostics: Mapping[str, float]) -> Finding:
    if "fitted_q" not in diagnostics:
        return not_judged("The log does not support fitted Q evaluation of this target.")
    text = f"Fitted Q evaluation gives {diagnostics['fitted_q']:.4g}"
    if stretch := diagnostics["fitted_q_stretch"]:
        return failed(CAUTION, f"{text}, which disagrees. The range is wider by {stretch:.3g}.")
    return passed(f"{text}, which agrees.")


def check_straying(diagnostics: Mapping[str, float]) -> Finding:
    if (unseen := diagnostics["unseen_share"]) > NOTICEABLE_SHARE:
        return failed(
            UNRELIABLE,
            f"{unseen:.0%} of the target's steps in the model take an action that is nowhere in "
            "the log. The model can only guess what it does. Log that action too.",
        )
    share = diagnostics["strayed_share"]
    text = f"{share:.0%} of the target's steps in the model are far from every logged step."
    if share > MOST_SHARE:
        remedy = "Log a policy that is closer to the target."
        return failed(UNRELIABLE, f"{text} The model is only guessing there. {remedy}")
    return passed(text)
