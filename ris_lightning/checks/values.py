"""Whether q and v are the target's."""

from ris_lightning.checks.base import CAUTION, OK, Finding, failed, not_judged, passed
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.thresholds import BEYOND_CHANCE, NEGLIGIBLE_SHIFT

NO_GIVEN_VALUES = not_judged("No q and v from the log are tested.")
TOO_FEW_CLUSTERS_FOR_Q = failed(
    OK,
    "Few clusters share each parameter of the fit, so a Q function that holds some out misses "
    "much. The estimates dm, dr and wdr may be off, and are not recommended.",
)


def check_given_values(advantage: Uncertain, error: float, sampling: Sampling) -> Finding:
    """If v is the target's mean of q, the weighted q − v averages 0. What is left biases `wdr`.

    `advantage` is that weighted sum, and `error` is the standard error of `wdr`.
    """
    by_chance = BEYOND_CHANCE * sampling.standard_error(advantage)
    if abs(advantage.value) > max(by_chance, NEGLIGIBLE_SHIFT * error, sampling.resolution):
        return failed(
            CAUTION,
            f"The log's q and v do not suit this target: under it, q less v averages "
            f"{advantage.value:.3g} an episode, and not 0. So dm, dr and wdr are off, and are not "
            "recommended. They may be another policy's values: leave out --q and --v.",
        )
    return passed("Under the target, the log's q averages to its v.")
