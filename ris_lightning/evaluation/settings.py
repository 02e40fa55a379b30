"""The settings of an evaluation, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ris_lightning.errors import InputError, require, require_between, require_whole
from ris_lightning.models.behavior.counts import LONGEST_HISTORY
from ris_lightning.models.own_models import is_classifier, is_regressor
from ris_lightning.models.values.choice import Q_FITS

FITS = ("counts", "linear", "mlp", "anchored")
MOST_RESAMPLES = 1_000_000


@dataclass(frozen=True)
class Settings:
    fit: Any = None
    history: int = 0
    gamma: float = 1.0
    q_fit: Any = None
    resamples: int | None = None
    seed: int = 0
    target_deterministic: bool = False
    return_range: Sequence[float] | str | None = None
    horizon: int | None = None
    minimize: bool = False

    def __post_init__(self) -> None:
        require(
            is_classifier(self.fit) or self.fit in (None, *FITS),
            f"--fit is one of {', '.join(FITS)}, or in Python a classifier, not {self.fit!r}.",
        )
        require(
            is_regressor(self.q_fit) or self.q_fit in (None, *Q_FITS),
            f"--q-fit is one of {', '.join(Q_FITS)}, or in Python a regressor, not {self.q_fit!r}.",
        )
        require(
            self.minimize in (True, False), f"minimize is True or False, not {self.minimize!r}."
        )
        require_whole("--history", self.history, 0, LONGEST_HISTORY)
        require_between("The discount --gamma", self.gamma, 0, 1)
        require_between("--resamples", self.resamples or 0, 0, MOST_RESAMPLES)
        require_whole("--seed", self.seed, 0, 2**32 - 1)
        require_whole("--horizon", 1 if self.horizon is None else self.horizon, 1, 1_000_000)
        require(
            self.bounds is None or self.bounds[0] < self.bounds[1],
            f"--return-range needs LOW below HIGH, not {self.return_range!r}.",
        )

    @property
    def has_intervals(self) -> bool:
        return self.resamples != 0

    @property
    def bounds(self) -> tuple[float, float] | None:
        if (given := self.return_range) is None:
            return None
        try:
            low, high = map(float, given.split(",") if isinstance(given, str) else given)
        except (ValueError, TypeError) as error:
            raise InputError(f"--return-range is two numbers, LOW,HIGH, not {given!r}.") from error
        return low, high
