"""Public benchmarks with known answers. Their files are not part of this repository."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import softmax

from ris_lightning.arrays import Array, draw_categories

INSTANCES = 10  # of each benchmark, numbered from 1


class Study(NamedTuple):
    features: pl.DataFrame
    treated: Array
    outcomes: Array
    values: Array  # the true mean outcome if nobody is treated, and if everybody is


def acic(folder: Path, instance: int) -> Study:
    """ACIC 2016, as causallib keeps it in `datasets/data/acic_challenge_2016`."""
    features = pl.read_csv(folder / "x.csv", infer_schema_length=None)
    table = pl.read_csv(folder / f"zymu_{instance}.csv")
    treated = table["z"].to_numpy()
    outcomes = np.where(treated == 1, table["y1"], table["y0"])
    return Study(features, treated, outcomes, table.select("mu0", "mu1").to_numpy().mean(axis=0))


def ihdp(folder: Path, instance: int) -> Study:
    """IHDP, as CEVAE keeps it in `datasets/IHDP/csv`."""
    table = np.loadtxt(folder / f"ihdp_npci_{instance}.csv", delimiter=",")
    features = pl.from_numpy(table[:, 5:])
    return Study(features, table[:, 0].astype(np.int64), table[:, 1], table[:, 3:5].mean(axis=0))


class Bandit(NamedTuple):
    table: dict[str, Array]
    target: Array  # (rows, actions) probabilities
    value: float


def digits(seed: int, greedy: bool) -> Bandit:
    """Naming the digit earns 1. Both policies are classifiers, trained on other rows.

    The logger is `greedy` but for a floor, as in Open Bandit Pipeline's reduction, or else samples.
    """
    from sklearn.datasets import load_digits
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(seed)
    pixels, labels = load_digits(return_X_y=True)
    training, logged = np.split(rng.permutation(len(labels)), [len(labels) // 4])
    few = training[: len(training) // 4]
    weak = LogisticRegression(C=0.01, max_iter=1000).fit(pixels[few], labels[few])
    strong = RandomForestClassifier(30, random_state=seed).fit(pixels[training], labels[training])
    logits = weak.decision_function(pixels[logged])
    logger = 0.6 * softmax(logits, axis=1) + 0.04
    if greedy:
        logger = 0.8 * np.eye(10)[logits.argmax(axis=1)] + 0.02
    target = 0.9 * np.eye(10)[strong.predict(pixels[logged])] + 0.01
    actions = draw_categories(logger, rng.random(len(logged)))
    table = {f"obs_{place}": column for place, column in enumerate(pixels[logged].T)}
    table |= {"action": actions, "reward": 1.0 * (actions == labels[logged])}
    return Bandit(table, target, float(target[np.arange(len(logged)), labels[logged]].mean()))
