"""The generator of worlds: its truths, and a quick part of its study."""

from dataclasses import replace

import numpy as np
import pytest

from ris_lightning import read_log
from studies.commands.worlds import trial
from studies.worlds.complications import sampled
from studies.worlds.drawing import draw_world
from studies.worlds.scoring import rows
from studies.worlds.stages import StagedWorld
from studies.worlds.traits import DOSES, draw_traits


def first_seed(wanted):
    return next(seed for seed in range(9999) if wanted(draw_traits(np.random.default_rng(seed))))


KINDS = {
    **{dose: lambda traits, dose=dose: traits.actions == dose for dose in DOSES},
    "four steps": lambda traits: traits.steps == 4,
    "a floor": lambda traits: traits.overlap == "a floor",
}


@pytest.mark.parametrize("kind", KINDS)
def test_exact_values_agree_with_simulation_on_policy_and_off(kind):
    rng = np.random.default_rng(first_seed(lambda t: KINDS[kind](t) and t.width == 4))
    world = draw_world(rng)
    traits = world.traits._replace(episodes=100_000, logged=True, target_form="a column")
    table = replace(world, traits=traits).table(rng)
    rewards = table["reward"].reshape(traits.steps, -1)
    weights = (table["target_prob"] / table["behavior_prob"]).reshape(rewards.shape).cumprod(axis=0)
    for policy, earned in ((world.logger, rewards), (world.target, weights * rewards)):
        returns = earned.sum(axis=0)
        error = returns.std() / np.sqrt(len(returns))
        assert returns.mean() == pytest.approx(world.value(policy), abs=4 * error)


@pytest.mark.slow
def test_a_quick_part_of_the_study():
    results = [trial(seed) for seed in range(1000, 1016)]
    ok = [each for each in results if each["verdict"] == "ok"]
    assert len(ok) >= 12 and sum(not each["lift_covered"] for each in ok) <= 3
    assert next(rows(results))[:3] == ["all", "16", f"{len(ok) / 16:.1%}"]


@pytest.mark.parametrize("seed", range(3))
def test_a_staged_worlds_truth_is_the_mean_of_its_weighted_sample(seed):
    rng = np.random.default_rng(seed)
    world = StagedWorld.draw(rng)
    table, means, _ = world.simulate(100_000, False, rng)
    table["Y"] = world.outcomes(means, rng)
    kept = sampled(table, np.arange(100_000), [table["Y"], table["A1"]], rng)
    log = read_log(kept, **world.keywords(), weight="w")
    assert len(log) < 95_000 and set(log.lengths) == {len(world.stages)}
    assert np.average(log.returns(), weights=kept["w"]) == pytest.approx(world.values[1], abs=0.03)
