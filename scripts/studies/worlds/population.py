"""A finite population of contexts. A log samples it, so a mean over it is an exact truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from ris_lightning.arrays import Array, standardise

SIZE = 50_000
Column = tuple[Array, Array]  # what the log shows, and the function of it that matters


class Population(NamedTuple):
    columns: dict[str, Array]
    signals: Array  # (SIZE, features) standardised. Each is a function of its own column alone


def _normal(latent: Array, rng: Generator) -> Column:
    return 10 ** rng.uniform(-1, 2) * (latent + rng.normal(0, 3)), latent


def _uniform(latent: Array, rng: Generator) -> Column:
    return ndtr(latent), ndtr(latent)


def _skewed(latent: Array, rng: Generator) -> Column:
    shown = np.exp(rng.uniform(0.5, 1.5) * latent)
    return shown, latent if rng.random() < 0.7 else np.sqrt(shown)


def _count(latent: Array, rng: Generator) -> Column:
    shown = rng.poisson(np.exp(rng.uniform(0, 3) + 0.6 * latent))
    return shown, np.sqrt(shown)


def _flag(latent: Array, rng: Generator) -> Column:
    shown = (latent > rng.uniform(-1.2, 1.2)).astype(np.int64)
    return shown, shown


def _levels(latent: Array, count: int, rng: Generator) -> Column:
    codes = rng.permutation(count)[(ndtr(latent) ** 1.5 * count).astype(int).clip(max=count - 1)]
    return codes, rng.normal(size=count)[codes]


def _text(latent: Array, rng: Generator) -> Column:
    codes, effects = _levels(latent, int(rng.integers(3, 11)), rng)
    return np.array(list("abcdefghij"))[codes], effects


def _code(latent: Array, rng: Generator) -> Column:
    """Such as a shop's number."""
    return _levels(latent, int(rng.integers(40, 300)), rng)


KINDS: dict[str, list[Callable[[Array, Generator], Column]]] = {
    "symmetric": [_normal, _uniform],
    "skewed": [_skewed, _skewed, _count],
    "mixed": [_normal, _uniform, _skewed, _count, _flag, _text],
    "mixed, with a code": [_normal, _uniform, _skewed, _count, _flag, _text],
}


def draw_population(kind: str, width: int, rng: Generator) -> Population:
    common = rng.normal(size=(SIZE, 2)) @ rng.normal(0, rng.uniform(0, 0.6), (2, width))
    latents = standardise(common + rng.normal(size=(SIZE, width)))
    makers = [KINDS[kind][place] for place in rng.integers(len(KINDS[kind]), size=width)]
    if kind == "mixed, with a code":
        makers[0] = _code
    made = [make(latent, rng) for make, latent in zip(makers, latents.T, strict=True)]
    columns = {f"obs_{place}": shown for place, (shown, _) in enumerate(made)}
    return Population(columns, standardise(np.column_stack([signal for _, signal in made])))
