"""A report's findings in plain sentences, for the terminal and the page alike."""

from ris_lightning.estimators.sensitivity import LARGEST_GAMMA
from ris_lightning.reporting.numbers import rounded_like
from ris_lightning.reporting.overview import NO_INTERVALS, Content, change

EACH_ALONE = "Each row judges its target as if no other had been tried."
VERDICT_MEANING = "The verdict says how far to trust the estimate, not how good the policy is."
TARGET_MODES = {
    "sampled": "The target is valued as it samples its actions. If it is deployed with its "
    "likeliest action, which can be worth much more or less, pass --target-deterministic.",
    "deterministic": "The target is valued as a deterministic policy, by its likeliest action.",
}
ESTIMATORS = {
    "is": "Importance sampling",
    "wis": "Weighted importance sampling",
    "pdis": "Per-decision importance sampling",
    "wpdis": "Weighted per-decision importance sampling",
    "dr": "Doubly robust",
    "wdr": "Weighted doubly robust",
    "dm": "The Q function alone",
    "mis": "The model of counts",
    "rollout": "Rollouts in learnt dynamics",
    "shifted": "The logged mean plus the learnt difference",
    "dynamics": "Learnt dynamics, with a rough range",
    "blend": "A blend of weights and a model",
}
WEIGHTS = {
    "ris": "Weights from the fitted behavior policy",
    "ois": "Weights from the given behavior policy",
    "ris_val_nll": "Weights from the network, at its least validation loss",
    "ris_mean_weight": "Weights from the network, where their mean is nearest 1",
    "ris_calibrated": "Weights from the calibrated network",
    "ris_calibrated_early": "Weights from the calibrated network, stopped early",
    "model": "Models of the system",
}
STOPPING_RULES = {
    "val_nll": "least validation NLL",
    "mean_weight": "mean weight nearest 1",
    "early": "nearly the least validation NLL",
}
NETWORK_WEIGHTS = {
    "ris_val_nll": "least validation NLL",
    "ris_mean_weight": "mean weight nearest 1",
    "ris_calibrated": "calibrated, least validation NLL",
    "ris_calibrated_early": "calibrated, stopped early",
}


def target_mode(method: Content) -> str:
    return TARGET_MODES.get(method.get("target_mode") or "", "")


def hidden_cause(report: Content) -> str:
    found = report["sensitivity"]
    if (gamma := found["gamma"]) is None:
        return ""
    is_sequential = report["steps"] > report["episodes"]
    when = " at every step, always in the worst direction" if is_sequential else ""
    what = "odds" if report["method"]["actions"] == "discrete" else "density"
    decimals = 2 if gamma > 1.05 else 3
    size = f"over {gamma:.0f}" if gamma >= LARGEST_GAMMA else f"{gamma:.{decimals}f}"
    text = (
        f"To undo this decision, a cause that the log lacks would have to change the {what} of "
        f"the logged actions by a factor of {size}{when}."
    )
    if found["feature"] is None:
        return text
    if found["feature_gamma"] < 1.005:
        return f"{text} For scale, no logged feature surely changes them at all."
    strength = f"{found['feature']}, changes them by {found['feature_gamma']:.2f}"
    return f"{text} For scale, the strongest logged feature, {strength}."


def spread(report: Content) -> str:
    quantiles = report["returns"]["quantiles"]
    tails = report["returns"]["cvar"]
    if "0.5" not in quantiles:
        return ""
    best = report["recommended"]
    text = f"The target's median return is {rounded_like(quantiles['0.5'], best)}."
    if not tails:
        return text
    level = min(tails, key=float)
    minimize = report["method"].get("minimize")
    text += f" Its worst {float(level):.0%} of episodes have "
    if (edge := quantiles.get(f"{1 - float(level):g}" if minimize else level)) is not None:
        text += f"{rounded_like(edge, best)} or {'more' if minimize else 'less'}, and "
    return f"{text}{rounded_like(tails[level], best)} on average."


def method(report: Content) -> str:
    used = report["method"]
    history = f" with history {used['history']}" if used["history"] else ""
    weighted = " with sampling weights" if used.get("weighted") else ""
    text = (
        f"{report['episodes']:,} episodes{weighted}, {report['steps']:,} steps, "
        f"{used['actions']} actions, discount {used['gamma']:g}. "
        f"Behavior fit: {used['fit']}{history}."
    )
    if used["terms"]:
        text += f" Terms added: {', '.join(used['terms'])}."
    if used["q_fit"] != "none":
        text += f" Q function: {used['q_fit']}."
    if batches := used.get("batches"):
        text += (
            f" The log was taken in batches. The models began from a sample of "
            f"{batches['sample_episodes']:,} episodes, which also gives the spread of the returns "
            f"and the sensitivity. Checks that saw only it: {', '.join(batches['sample_checks'])}."
        )
    if used["resamples"]:
        refits = "with ris refitted in each" if used["refitted"] else "none of which refits"
        text += f" Brackets are 95% intervals from {used['resamples']:,} resamples, {refits}."
    elif used["intervals"] == "influence":
        text += " Brackets are 95% intervals."
    return text


def winner(comparison: Content) -> str:
    if not comparison["ranking"]:
        return "This log cannot say which target is best: every estimate is unreliable."
    first, *rivals = comparison["could_be_best"]
    reports = comparison["targets"]
    if reports[first]["method"]["intervals"] == "none":
        return f"The target {first} ranks first. {NO_INTERVALS}"
    judged = sum(report["verdict"] != "unreliable" for report in reports.values())
    are_all_judged = judged == len(reports) and not comparison["failed"]
    among = "" if are_all_judged else " of those that can be evaluated"
    text = f"The best target{among} is {first}."
    if rivals:
        text = (
            f"The target {first} ranks first{among}, but cannot be told from {', '.join(rivals)}."
        )
    best = comparison.get("best") or reports[first]  # version 0.2 did not allow for the picking
    decision = best["decision"]
    claim = "It is unclear whether it is better" if decision == "unclear" else f"It is {decision}"
    text += f" {claim} than the logged policy: it {change(best['lift'], reports[first])}"
    if best["lift"] == reports[first]["lift"]:
        return f"{text}."
    return f"{text}, allowing for its having been picked from {judged}."
