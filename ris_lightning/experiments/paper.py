"""The paper's non-neural experiments, as data."""

from dataclasses import dataclass, replace

Curve = tuple[str, str]  # weights, estimator


@dataclass(frozen=True)
class Experiment:
    name: str
    env: str
    trials: int
    largest: int
    panels: dict[str, tuple[Curve, ...]]  # by title
    on_policy: bool = False

    @property
    def weights(self) -> list[str]:
        return list(dict.fromkeys(w for curves in self.panels.values() for w, _ in curves))

    @property
    def sizes(self) -> tuple[int, ...]:
        """10, 30, 100, ... and the paper's largest."""
        grid = (digit * 10**power for power in range(1, 6) for digit in (1, 3))
        return (*(size for size in grid if size < self.largest), self.largest)


def _both(*estimators: str) -> tuple[Curve, ...]:
    return tuple((weights, name) for name in estimators for weights in ("ois", "ris"))


def _plain(*weights: str) -> tuple[Curve, ...]:
    return tuple((name, "is") for name in weights)


_SOURCES = _plain("ois", "ris", "independent", "extra")
_GRIDWORLD = Experiment(
    "gridworld", "gridworld", trials=100, largest=10_000,
    panels={
        "OIS and RIS weights": _both("is", "wis", "wdr"),
        "Other data for the fit": _SOURCES,
        "All five variants": _both("is", "wis", "pdis", "dr", "wdr"),
    },
)  # fmt: skip
EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (
        _GRIDWORLD,
        replace(_GRIDWORLD, name="gridworld-on-policy", on_policy=True),
        Experiment(
            "singlepath", "singlepath", trials=200, largest=50_000,
            panels={"Longer histories": _plain("ois", "ris", "ris3", "ris4", "reg")},
        ),
        Experiment(
            "lds", "lds", trials=200, largest=10_000,
            panels={
                "OIS and RIS weights": _both("is", "wis", "pdis"),
                "Other data for the fit": _SOURCES,
            },
        ),
        Experiment("bandit", "bandit", trials=200, largest=200, panels={"On-policy": _both("is")}),
    )
}  # fmt: skip
