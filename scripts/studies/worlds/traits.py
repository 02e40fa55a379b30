"""All that the generator varies. The study reports coverage by each."""

from typing import NamedTuple, TypeVar

from numpy.random import Generator

from studies.worlds.population import KINDS
from studies.worlds.surfaces import SHAPES

Option = TypeVar("Option")
DOSES = ("normal dose", "dose of varying spread", "lognormal dose", "dose that may be 0")


class Traits(NamedTuple):
    episodes: int
    width: int
    features: str
    actions: str  # how many, or the kind of dose
    logger: str  # its shape
    risk: str  # the shape of the reward
    overlap: str
    reward: str
    steps: int
    target: str
    target_form: str
    logged: bool  # whether the log has the behavior probabilities

    @property
    def has_doses(self) -> bool:
        return self.actions in DOSES


def draw_traits(rng: Generator) -> Traits:
    def one_of(*options: Option) -> Option:
        return options[rng.integers(len(options))]

    has_doses = rng.random() < 0.15
    steps = 1 if has_doses or rng.random() < 0.8 else one_of(2, 3, 4)
    is_one_choice = steps == 1 and not has_doses
    counts = ("2", "2", "3", "4", "5", "8") if is_one_choice else ("2", "2", "3")
    risk = one_of(*SHAPES)
    return Traits(
        episodes=one_of(1000, 2000, 4000, 8000) // min(steps, 2),
        width=one_of(4, 8, 15, 30),
        features=one_of(*KINDS),
        actions=one_of(*DOSES) if has_doses else one_of(*counts),
        logger=risk if rng.random() < 0.5 else one_of(*SHAPES),
        risk=risk,
        overlap=one_of("wide", "fair", "narrow", "a floor") if is_one_choice else "fair",
        reward=one_of("normal", "normal", "clicks", "counts", "revenue"),
        steps=steps,
        target=one_of("always one", "greedy", "greedy", "soft") if is_one_choice else "soft",
        target_form="a column" if has_doses or rng.random() < 0.2 else "whole",
        logged=bool(rng.random() < 0.3),
    )
