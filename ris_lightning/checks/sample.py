"""Whether the sample was large enough for the log that its models were applied to."""

from ris_lightning.checks.base import CAUTION, Finding, failed, passed

MOST_ALLOWANCE = 3.0  # standard errors. Beyond this, the interval is more guess than measure
LARGER_SAMPLE = "Raise --max-memory for a larger sample, or log the behavior probabilities."


def check_sample(allowance: float, is_settled: bool) -> Finding:
    """`allowance` is what the interval adds for the sample's bias, in standard errors."""
    if not is_settled:
        text = "The behavior fit was still moving after its last pass over the rows."
        return failed(CAUTION, f"{text} {LARGER_SAMPLE}")
    text = (
        f"The interval allows {allowance:.1f} standard errors for what the sample's models missed."
    )
    if allowance > MOST_ALLOWANCE:
        return failed(CAUTION, f"{text} That is a rough guess. {LARGER_SAMPLE}")
    return passed(text)
