"""Wild numbers print no RuntimeWarning, which the suite would raise."""

import numpy as np
import polars as pl
import pytest

from ris_lightning import evaluate, read_log
from ris_lightning.arrays import tolerating_overflow
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.workers import Workers
from studies.batched import in_batches

WILD = 1e140
ROWS = 600


def steps(length):
    rng = np.random.default_rng(0)
    return {
        "episode": np.arange(ROWS) // length,
        "state": rng.integers(3, size=ROWS),
        "action": rng.integers(2, size=ROWS),
        "reward": rng.exponential(size=ROWS),
        "target_prob": rng.uniform(0.3, 0.7, ROWS),
    }


def test_wild_ratios_are_unreliable():
    columns = steps(1)
    columns["action"], columns["obs_0"], columns["obs_1"] = np.random.default_rng(1).normal(
        size=(3, ROWS)
    )
    columns["target_prob"][::50] = WILD
    assert evaluate(pl.DataFrame(columns), resamples=0, q_fit="none").verdict == "unreliable"


@pytest.mark.parametrize("length", [1, 3])
def test_a_wild_scale_of_the_rewards_only_scales_the_answer(length):
    table = pl.DataFrame(steps(length))
    plain, wild = (
        evaluate(table.with_columns(pl.col("reward") * scale), resamples=0) for scale in (1, WILD)
    )
    assert wild.recommended.value == pytest.approx(WILD * plain.recommended.value)
    assert wild.verdict == plain.verdict


def test_wild_rewards_and_weights_are_summed_in_batches():
    table = pl.DataFrame(steps(1)).with_columns(weight=1 + pl.col("state"))
    plain, wild = (
        in_batches(
            read_log(table.with_columns(pl.col("reward", "weight") * scale), weight="weight"),
            Sizes(200, 200, 200),
        )
        for scale in (1, WILD)
    )
    assert wild.recommended.value == pytest.approx(WILD * plain.recommended.value)


@pytest.mark.parametrize("placeholder", [1e160, np.finfo(float).min])
def test_a_reward_whose_square_overflows_is_refused(placeholder):
    columns = steps(1)
    columns["reward"][7] = placeholder
    with pytest.raises(ValueError, match="too large to have a variance"):
        evaluate(pl.DataFrame(columns))


def test_a_copy_of_a_wild_reward_is_found():
    table = pl.DataFrame(steps(1)).with_columns(pl.col("reward") * WILD)
    log = read_log(table.with_columns(spend=2 * pl.col("reward")), obs="spend")
    report = evaluate(log, resamples=0, q_fit="none")
    assert any("'spend' is all but a copy" in warning for warning in report.warnings)


def test_a_batchs_sums_may_overflow_quietly():
    def job(weight):
        cubes = np.full(2, weight) ** 3
        return cubes[0], cubes[0] - cubes[1]

    ((cube, difference),) = Workers().results("Summing", job, [WILD], 1)
    assert cube == np.inf and np.isnan(difference)


def test_a_nan_that_no_overflow_explains_still_warns():
    with pytest.warns(RuntimeWarning, match="invalid value"), tolerating_overflow():
        np.zeros(1) / np.zeros(1)
