"""What a report says first, for a reader who has never heard of importance sampling.

The terminal and the page show the same parts, in the same order.
"""

from typing import Any, NamedTuple

from ris_lightning.labels import NUMBER
from ris_lightning.reporting.numbers import percent, rounded_like, with_interval

Content = dict[str, Any]  # a report, a comparison or a part of one, in its JSON form

MOST_ACTIONS = 8
TRUST = {
    "ok": "No check found a reason to doubt this estimate.",
    "caution": "The estimate may be off by more than its interval shows.",
    "unreliable": "Do not act on this estimate.",
}
INTERVALS = "Brackets hold the range that the true figure is likely to lie in, with 95% confidence."
RANGES = "Brackets hold a rough range from a simulation, which is not a 95% interval."
SEGMENT_DECISIONS = (
    "A segment's decision allows for the number of segments, so it can be unclear even if its "
    "interval leaves out 0."
)
NO_INTERVALS = "With --resamples 0 there are no intervals, and so no decision."
UNKNOWN = "cannot be evaluated"


def reward_of(report: Content) -> str:
    return str(report["method"].get("reward", "reward"))


def logged_value(found: Content, lift: Content) -> float | None:
    """Unlike the mean of the log, it allows for the episodes that were lost."""
    return None if None in (found["value"], lift["value"]) else found["value"] - lift["value"]


def change(lift: Content, report: Content) -> str:
    """As in "raises profit by 9.8 [7.4, 12.1] an episode"."""
    if lift["low"] is not None and lift["low"] > 0:
        return f"raises {reward_of(report)} by {with_interval(lift)} an episode"
    if lift["high"] is not None and lift["high"] < 0:
        fall = {"value": -lift["value"], "low": -lift["high"], "high": -lift["low"]}
        return f"lowers {reward_of(report)} by {with_interval(fall)} an episode"
    return f"changes {reward_of(report)} by {with_interval(lift)} an episode"


def headline(report: Content) -> str:
    if report["verdict"] == "unreliable":
        return "This log cannot say whether the target is better: the estimate is unreliable."
    effect = change(report["lift"], report)
    if report["method"]["intervals"] == "none":
        return f"The target {effect}. {NO_INTERVALS}"
    if report["decision"] == "unclear":
        return f"It is unclear whether the target is better than the logged policy: it {effect}."
    relative = report.get("relative_lift") or {"value": None}
    if relative["value"] is not None:
        hundredfold = {key: 100 * own for key, own in relative.items()}
        effect += f", or about {rounded_like(abs(hundredfold['value']), hundredfold)}%"
    return f"The target is {report['decision']} than the logged policy: it {effect}."


def direction(report: Content) -> str:
    if report["method"].get("minimize"):
        return f"Lower {reward_of(report)} is taken as better."
    return f"Higher {reward_of(report)} is taken as better. If lower is better, pass --minimize."


def brackets(report: Content) -> str:
    best = report["recommended"]
    if best["low"] is None or report["verdict"] == "unreliable":
        return ""
    return RANGES if best["estimator"] == "dynamics" else INTERVALS


def more_episodes(report: Content) -> str:
    needed = report["episodes_needed"]
    return f"About {needed:,} episodes would settle a change of that size." if needed else ""


def losses(report: Content) -> str:
    if not (lost := report["method"].get("lost")):
        return ""
    return (
        f"Of the {report['episodes']:,} episodes, {lost:,} were not seen to their end. Similar "
        "ones that were seen stand in for them."
    )


def values(report: Content) -> tuple[str, str]:
    """The logged policy's and the target's, rounded alike."""
    best = report["recommended"]
    logged = logged_value(best, report["lift"])
    logged = report["logged_return"] if logged is None else logged
    if report["verdict"] == "unreliable":
        return rounded_like(logged, {"low": None, "high": None}), UNKNOWN
    return rounded_like(logged, best), with_interval(best)


def warnings(report: Content) -> tuple[list[str], list[str]]:
    """Those about the answer, and those about the estimates that are not recommended."""
    checked = " ".join(check["text"] for check in report["checks"])
    own = [text for text in report["warnings"] if text in checked]
    return own, [text for text in report["warnings"] if text not in own]


class Shares(NamedTuple):
    action: str
    logged: float
    target: float

    @property
    def cells(self) -> list[str]:
        return [self.action, percent(self.logged), percent(self.target)]


def actions(report: Content) -> list[Shares]:
    """Of many, those whose share changes most, and then the rest together."""
    shares = report.get("actions", {})
    are_codes = all(map(NUMBER.fullmatch, shares))
    prefix = f"{report['method'].get('action', 'action')} = " if are_codes else ""
    found = [Shares(prefix + name, **own) for name, own in shares.items()]
    if any(each.target is None for each in found):
        return []
    if len(found) <= MOST_ACTIONS:
        return found
    found.sort(key=lambda each: -abs(each.target - each.logged))
    rest = found[MOST_ACTIONS - 1 :]
    totals = sum(each.logged for each in rest), sum(each.target for each in rest)
    return [*found[: MOST_ACTIONS - 1], Shares(f"{len(rest):,} other actions", *totals)]


def figures(part: Content) -> list[str]:
    """Of a segment or a metric: the logged policy's value, the target's, and the change."""
    if part["verdict"] == "unreliable":
        return ["", UNKNOWN, ""]
    logged = rounded_like(logged_value(part, part["lift"]), part)
    return [logged, with_interval(part), with_interval(part["lift"])]


def warnings_of_parts(parts: Content, report: Content) -> list[str]:
    """The first that each has and the whole log lacks. Parts that share one are named together."""
    names: dict[str, list[str]] = {}
    for name, part in parts.items():
        if new := [text for text in part["warnings"] if text not in report["warnings"]]:
            names.setdefault(new[0], []).append(name)
    return [f"{', '.join(own)}: {text}" for text, own in names.items()]


def segment_title(report: Content) -> str:
    return " and ".join(report["method"]["by"])
