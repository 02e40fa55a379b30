"""Logs of every shape, drawn at random."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning.arrays import Array
from studies.batteries.logs import Columns, Log, Rule
from studies.batteries.simulation import pick

LEVELS = {"state": 4, "region": 3, "shop": 60}
CONTEXTS = [
    (),
    ("state",),
    ("state",),
    ("age", "score"),
    ("age", "score", "income", "region"),
    ("state", "age", "region"),
    ("age", "shop"),
]
CLUSTERS = 200
# The standard errors by which a term that the first fit lacks stands out: near a test's bar.
MARGINAL = (2.5, 5.0)
NETWORK_SHARE = 0.15  # of the logs that could train one, since it takes seconds


def draw_log(rng: Generator, networks: bool, scale: int = 1) -> Log:
    context = CONTEXTS[rng.integers(len(CONTEXTS))]
    columns = _steps(rng, scale)
    rows = len(columns["episode"])
    columns |= _contexts(context, columns["step"], rng)
    sequential = bool(columns["step"].any())
    plain = _plain_logger(context, rng)
    logger = plain
    if rng.random() < 0.5:
        columns |= (term := _missing_term(columns, rng))
        size = 2 * rng.uniform(*MARGINAL) / np.sqrt(rows)
        effect = size * np.eye(len(plain.intercepts))[-1]
        logger = replace(plain, effects=plain.effects | dict.fromkeys(term, effect))
    columns["action"] = _actions(logger, columns, rng)
    columns["reward"] = _rewards(logger, columns, rng)
    columns["behavior_prob"] = logger.likelihoods(columns, columns["action"])
    shown = ["episode", *context, "action", "reward"]
    if sequential:
        shown += ["step", "done"]
    if "user" in columns:
        shown.append("user")
    if rng.random() < 0.3:
        shown.append("behavior_prob")
    target, *rivals = (_near(plain, sequential, rng) for _ in range(3))
    log = Log(
        columns=columns,
        shown=tuple(shown),
        features=tuple(name for name in context if name != "state"),
        logger=logger,
        target=target,
        rivals=tuple(rivals),
        form="target_prob",
        gamma=rng.choice([1, 0.9]) if sequential else 1.0,
        labels={
            "region": np.array(["east", "north", "west"]),
            "shop": np.char.add("shop ", np.arange(LEVELS["shop"]).astype(str)),
        },
    )
    if log.trains_network and not (rng.random() < NETWORK_SHARE and networks):
        return log
    return replace(log, form=rng.choice(_forms(log)))


def _forms(log: Log) -> list[str]:
    if log.has_doses:
        return ["target_prob", "function"]
    if log.target.greedy:
        return ["target_action", "function", "array"]
    return ["target_prob", "target_probs", "function", "array"]


def _steps(rng: Generator, scale: int) -> Columns:
    shape = rng.choice(["one step", "even", "ragged"], p=[0.5, 0.25, 0.25])
    count = scale * int(rng.integers(1000, 3000))
    lengths = np.ones(count, dtype=int)
    if shape == "even":
        lengths *= rng.integers(2, 5)
    if shape == "ragged":
        lengths = rng.geometric(0.5, count)
    episode = np.repeat(np.arange(count), lengths)
    step = np.concatenate([np.arange(length) for length in lengths])
    columns = {"episode": episode, "step": step, "done": step == lengths[episode] - 1}
    if rng.random() < 0.25:
        columns["user"] = rng.integers(CLUSTERS, size=count)[episode]
    return columns


def _contexts(names: tuple[str, ...], step: Array, rng: Generator) -> Columns:
    columns = {}
    values: Array
    for name in names:
        if name in LEVELS:
            values = rng.integers(LEVELS[name], size=len(step))
        elif name == "income":
            values = rng.lognormal(-0.5, 0.6, len(step))
        else:
            values = rng.normal(size=len(step))
        lingers = (step > 0) & (rng.random(len(step)) < 0.3)
        source = np.maximum.accumulate(np.where(lingers, 0, np.arange(len(step))))
        columns[name] = values[source]
    return columns


def _effects(names: tuple[str, ...], width: int, size: float, rng: Generator) -> Columns:
    return {n: rng.normal(0, size, (LEVELS[n], width) if n in LEVELS else width) for n in names}


def _plain_logger(context: tuple[str, ...], rng: Generator) -> Rule:
    if rng.random() < 0.2:
        return Rule(rng.normal(size=1), _effects(context, 1, 0.3, rng), deviation=1.0)
    shares = [(9, 1), (4, 1), (1, 1), (6, 3, 1), (1, 1, 1, 1)][rng.integers(5)]
    if "score" in context and rng.random() < 0.3:
        return Rule(np.log(shares), _effects(context, len(shares), 2, rng), floor=0.4)
    size = rng.choice([0, 0.3, 0.3])  # 0 is an A/B test
    return Rule(np.log(shares), _effects(context, len(shares), size, rng))


def _missing_term(columns: Columns, rng: Generator) -> Columns:
    terms = {}
    if "age" in columns:
        terms["term age²"] = columns["age"] ** 2
        terms["term high age"] = columns["age"] > 0.5
    if "score" in columns:
        terms["term age × score"] = columns["age"] * columns["score"]
    if columns["step"].any():
        terms["term first step"] = columns["step"] == 0
    if not terms:
        return {}
    name = rng.choice(list(terms))
    return {str(name): (terms[name] - terms[name].mean()) / terms[name].std()}


def _actions(logger: Rule, columns: Columns, rng: Generator) -> Array:
    rows = len(columns["episode"])
    if logger.deviation is None:
        return pick(logger.probabilities(columns, rows), rng.random(rows))
    return rng.normal(logger.scores(columns, rows)[:, 0], logger.deviation)


def _rewards(logger: Rule, columns: Columns, rng: Generator) -> Array:
    """All that moves the logger moves the reward too, so that a wrong fit shows."""
    actions = columns["action"]
    rows = len(actions)
    width = len(logger.intercepts)
    rule = Rule(rng.normal(size=width), _effects(tuple(logger.effects), width, 0.5, rng))
    scores = rule.scores(columns, rows)
    if logger.deviation is None:
        means = scores[np.arange(rows), actions]
    else:
        means = scores[:, 0] + rng.normal() * actions
    if "user" in columns:
        means += rng.normal(0, 0.5, CLUSTERS)[columns["user"]]
    if rng.random() < 0.25:
        return (rng.random(rows) < expit(means - means.mean() - 1)).astype(float)
    return rng.normal(means)


def _near(logger: Rule, sequential: bool, rng: Generator) -> Rule:
    """A target that the log covers well."""
    width = len(logger.intercepts)
    size = 0.25 if sequential or logger.deviation else 0.7
    changes = _effects(tuple(logger.effects), width, size / 2, rng)
    effects = {name: effect + changes[name] for name, effect in logger.effects.items()}
    if not sequential and logger.deviation is None and rng.random() < 0.4:
        return Rule(rng.normal(0, 0.5, width), effects, greedy=True)
    deviation = logger.deviation and 0.85 * logger.deviation
    return Rule(
        logger.intercepts + rng.normal(0, size, width), effects, deviation, floor=logger.floor
    )
