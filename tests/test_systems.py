"""The systems on which learnt dynamics are measured."""

import re
from collections import Counter

import numpy as np
import pytest

from studies.commands.systems import narrowing_text, sources_text, summary_row
from studies.systems.drawn import NOISE_SHAPES, NOISE_SIZES, draw_system
from studies.systems.named import named_cases


@pytest.mark.slow
def test_drawn_systems_vary_and_keep_to_their_traits():
    met = Counter()
    for seed in range(24):
        task = draw_system(seed, steps=2_000).task
        system = task.simulator
        log = task.collect(20, seed)
        seen = log.observations
        assert 30 <= task.horizon <= 200 and np.isfinite(log.rewards).all()
        assert (seen >= system.floors).all() and (seen <= system.caps).all()
        assert (seen[:, system.whole] % 1 == 0).all()
        assert "ruin" in system.traits or (log.lengths == task.horizon).all()
        met.update(system.traits)
    noises = {f"noise: {kind}" for kind in NOISE_SHAPES + NOISE_SIZES}
    assert noises | {"no noise", "whole numbers", "ruin", "floors or caps"} < set(met)


def test_a_seed_gives_the_same_system_again():
    first, second = (draw_system(3, steps=500).task.collect(5, 0) for _ in range(2))
    assert np.array_equal(first.rewards, second.rewards)


def test_the_funds_target_is_ruined_more_often_and_earns_less():
    task = named_cases()["fund"].task
    logged, target = (
        task.simulator.rollout(p, 3_000, 100, 0) for p in (task.behavior, task.target)
    )
    assert target.lengths.mean() < logged.lengths.mean() - 10
    assert target.returns(1.0).mean() < logged.returns(1.0).mean() - 3


@pytest.mark.parametrize(
    ("verdict", "decision", "counts"),
    [
        ("caution", "better", "1 1 0 1 1"),
        ("caution", "worse", "1 1 0 1 0"),
        ("unreliable", "unclear", "1 0 0 0 0"),
    ],
)
def test_the_summary_counts_misses_and_wrong_signs(verdict, decision, counts):
    best = {"value": 154, "low": 140, "high": 168}
    report = {"verdict": verdict, "decision": decision, "recommended": best}
    row = summary_row("fund", [{"report": report, "truth": 88, "lift": -18, "seconds": 1}])
    assert row[1:6] == counts.split()


def test_the_study_counts_the_weights_and_fitted_q():
    def trial(estimator, model):
        estimates = {"model": {"dynamics": {"value": 11}}}
        report = {"recommended": {"estimator": estimator}, "model": model, "estimates": estimates}
        return {"report": report, "truth": 10}

    text = sources_text([
        trial("wdr", None),
        trial("blend", {"fitted_q": 10.5, "fitted_q_stretch": 0}),
        trial("dynamics", {"fitted_q": 7, "fitted_q_stretch": 2}),
        trial("dynamics", {"fitted_q": 12, "fitted_q_stretch": 0}),
        trial("dynamics", {}),
    ])  # fmt: skip
    assert re.findall(r"\d+", text) == ["2", "5", "3", "2", "1"]


def test_the_study_says_how_much_a_larger_log_narrows_the_range():
    def trial(width):
        return {"report": {"recommended": {"low": 1, "high": 1 + width}}}

    text = narrowing_text(900, [trial(4) | {"other": trial(width)} for width in (1, 2, 5)])
    assert "narrower on 2 of 3" in text and "0.50" in text
