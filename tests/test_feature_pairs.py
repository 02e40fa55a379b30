"""Features in pairs against exact values. `study.py battery pairs` tries more and larger logs."""

from dataclasses import replace

import numpy as np
import pytest

from studies.batteries import pairs
from studies.batteries.outcomes import MOST_ERRORS, Outcome, failures, generator
from studies.batteries.random_worlds import draw_world, made_deterministic
from studies.batteries.simulation import simulate
from studies.batteries.world_features import FEATURES, TRAP
from studies.batteries.worlds import exact_value, visits

SEED = 0


@pytest.mark.slow
def test_every_pair_is_ok_and_near_the_truth():
    """In one test, since the allowance for false alarms is shared among the pairs."""
    failed = failures(each for case in pairs.CASES for each in pairs.run(case, SEED, quick=True))
    assert not failed, "\n".join(f"study.py battery pairs --quick {each}" for each in failed)


@pytest.mark.parametrize("case", pairs.CASES)
def test_the_exact_value_is_what_the_policy_earns(case):
    rng = generator(SEED, case)
    world = draw_world(case.split(" + "), rng)
    world = replace(world, cuts=0 * world.cuts, cluster_effect=0, cluster_actions=False)
    world = replace(world, unseen=None)
    for policy in (world.target, made_deterministic(world).logger):
        rows = simulate(world, policy, int(30_000 / visits(world, policy).sum()), rng)
        returns = np.bincount(rows["episode"], rows["reward"] * world.gamma ** rows["step"])
        error = returns.std() / np.sqrt(len(returns))
        assert abs(returns.mean() - exact_value(world, policy)) < MOST_ERRORS * error


@pytest.mark.parametrize("feature", FEATURES)
def test_a_world_is_sound(feature):
    rng = generator(SEED, feature)
    plain = draw_world(["cuts_by_state", "unreached_state", feature], rng)
    for world in (plain, made_deterministic(plain)):
        taken = visits(world, world.target).sum(axis=0) > 0
        assert not taken[TRAP].any()
        assert (world.logger[(world.target > 0) & taken] > 0.05).all()
        rows = simulate(world, world.logger, 1000, rng)
        assert (rows["done"] | rows["truncated"]).sum() > 500


def test_misses_fail_only_beyond_their_allowance():
    def tally(misses, allowance):
        return [
            Outcome("case", seed, "claim", seed >= misses, "", allowance) for seed in range(100)
        ]

    assert len(failures(tally(1, allowance=0))) == 1
    assert failures(tally(8, allowance=0.05)) == []
    assert len(failures(tally(20, allowance=0.05))) == 20


def test_a_warning_covers_only_its_own_estimates():
    warnings = ["With whole-episode weights: few.", "With the Q function alone: biased."]
    shown = [("ris", "is"), ("ois", "wis"), ("ris", "wdr"), ("model", "dm"), ("model", "mis")]
    warned = [name for source, name in shown if pairs.is_warned_of(source, name, warnings)]
    assert warned == ["is", "wis", "dm"]
