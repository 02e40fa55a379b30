"""From a seed to a world. All that moves its logger is in its log."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning.arrays import Array
from studies.worlds.policies import Chooser, Doser
from studies.worlds.population import SIZE, draw_population
from studies.worlds.surfaces import learnt, surface
from studies.worlds.traits import Traits, draw_traits
from studies.worlds.world import World

# The deviation of the difference between the logits of the two most opposed actions.
SHARPNESS = {"wide": 0.5, "fair": 0.9, "narrow": 1.4, "a floor": 5.0}
GREEDY = 1e9  # a softmax this sharp is an argmax


def draw_world(rng: Generator) -> World:
    traits = draw_traits(rng)
    population = draw_population(traits.features, traits.width, rng)
    signals = population.signals
    weights = _weights(traits.width, rng)
    risk = surface(traits.risk, signals, weights, rng)
    if traits.logger == traits.risk:
        score = risk
    elif traits.logger == "trained":
        score = learnt(signals, risk, rng)
    else:
        score = surface(traits.logger, signals, weights, rng)
    count = 1 if traits.has_doses else int(traits.actions)
    # Each action's effect varies with the risk, and with something of its own.
    own = np.column_stack([signals @ _weights(traits.width, rng) for _ in range(count)])
    effects = rng.normal(0, 0.4, count) + np.outer(risk, rng.normal(0, 0.3, count))
    effects += rng.uniform(0, 0.4) * own.clip(-3, 3)
    policies = _dosers if traits.has_doses else _choosers
    logger, target = policies(traits, score, effects, signals, rng)
    return World(
        traits,
        population,
        logger,
        target,
        risk=rng.uniform(0.7, 2) * risk,
        effects=effects,
        noise=rng.uniform(0.3, 1.5),
        rises=rng.uniform(0.1, 0.9, count),
        persistence=rng.uniform(0, 1),
    )


def _weights(width: int, rng: Generator) -> Array:
    """From a few features that matter to many that matter a little."""
    weights = rng.normal(size=width) * np.arange(1, width + 1) ** -rng.uniform(0, 1.2)
    return weights / np.linalg.norm(weights)


def _choosers(
    traits: Traits, score: Array, effects: Array, signals: Array, rng: Generator
) -> tuple[Chooser, Chooser]:
    count = effects.shape[1]
    leanings = np.outer(score, rng.permutation(np.linspace(-0.5, 0.5, count)))
    leanings += 0.15 * (signals @ rng.normal(0, traits.width**-0.5, (traits.width, count)))
    logits = SHARPNESS[traits.overlap] * leanings + rng.normal(0, 0.3, count)
    floor = rng.uniform(0.15, 0.4) if traits.overlap == "a floor" else 0.0
    logger = Chooser(logits, rng.normal(0, 0.2, size=(count,)), floor)
    # The target's author knew the effects only roughly.
    beliefs = effects + 0.3 * (signals @ rng.normal(0, traits.width**-0.5, (traits.width, count)))
    if traits.target == "always one":
        beliefs = np.tile(rng.normal(size=count), (SIZE, 1))
    sharpness = 1.5 / traits.steps if traits.target == "soft" else GREEDY
    return logger, Chooser(sharpness * beliefs, np.zeros(count))


def _dosers(
    traits: Traits, score: Array, effects: Array, signals: Array, rng: Generator
) -> tuple[Doser, Doser]:
    ones = np.ones(SIZE)
    mean = rng.uniform(0.3, 0.8) * score
    spread = ones
    if traits.actions == "dose of varying spread":
        spread = np.exp(0.25 * (signals @ _weights(traits.width, rng)).clip(-3, 3))
    has_zeros = traits.actions == "dose that may be 0"
    positive = has_zeros or traits.actions == "lognormal dose"
    zero_logits = rng.normal(-0.5, 0.4) - 0.7 * score
    logger = Doser(mean, spread, positive, has_zeros * expit(zero_logits))
    nudged = 0.7 * mean + rng.normal(0, 0.3) + 0.3 * np.tanh(effects[:, 0])
    zeros = has_zeros * expit(0.5 * zero_logits + rng.normal(0, 0.5))
    return logger, Doser(nudged, 0.8 * spread, positive, zeros)
