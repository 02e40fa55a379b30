"""The learnt system's draws: which amounts get noise, and of what size and shape."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import logistic

from ris_lightning import Episodes
from ris_lightning.models.values.dynamics.learning import learn_dynamics
from ris_lightning.models.values.dynamics.limits import Limits
from ris_lightning.models.values.dynamics.noise import WHOLE_SIDE, _Mixture
from ris_lightning.models.values.horizon import horizon_of
from ris_lightning.units import Units


def log_of(step, start, count=600, steps=10):
    """The actions are uniform on 0 to 2, and the reward is the first state."""
    rng = np.random.default_rng(0)
    states, rows = start(rng, count), []
    for _ in range(steps):
        actions = rng.uniform(0, 2, count)
        rows.append((states, actions[:, None]))
        states = step(states, actions, rng)
    seen, actions = (
        np.stack(p, axis=1).reshape(count * steps, -1) for p in zip(*rows, strict=True)
    )
    offsets = np.arange(count + 1) * steps
    return Episodes(offsets=offsets, observations=seen, actions=actions, rewards=seen[:, 0])


def learnt(log):
    return learn_dynamics(log, horizon_of(log), Units.of(log), 1.0, quick=False)


def draws(system, situation, action, count=8_000):
    log = system.log
    situations = np.tile(np.array(situation, dtype=float), (count, 1))
    acted = log.scaled_actions(np.full((count, 1), action))
    memory = log.memory(0 * acted, np.zeros((count, len(log.moving))))
    inputs = log.inputs(situations, acted, memory, final=False)
    return system.draw(
        0, situations, inputs, system.luck(np.random.default_rng(0), count)
    ).following


@pytest.fixture(scope="module")
def shop():
    """Cash whose noise grows with the action, a twin that shares it, a stock of whole items with a
    floor, and a clock."""

    def step(states, actions, rng):
        cash, twin, stock, clock = states.T
        shock = (0.2 + actions) * rng.normal(size=len(cash))
        left = np.maximum(stock + 2 - rng.poisson(3, len(cash)), 0)
        return np.column_stack([cash / 2 + shock, twin / 2 - shock, left, clock + 1])

    def start(rng, count):
        return np.column_stack(
            [*rng.normal(size=(2, count)), rng.integers(8, size=count), np.zeros(count)]
        )

    return learnt(log_of(step, start, count=1_000))


@pytest.mark.slow
def test_the_noise_has_the_size_that_the_action_gives_it(shop):
    for action in (0.2, 1.0, 1.8):
        cash = draws(shop.system, [0, 0, 2, 4], action)[:, 0]
        assert cash.std() == pytest.approx(0.2 + action, rel=0.15)


def test_amounts_that_share_a_shock_are_drawn_together(shop):
    cash, twin = draws(shop.system, [0, 0, 2, 4], 1.0)[:, :2].T
    assert np.corrcoef(cash, twin)[0, 1] < -0.9


def test_whole_numbers_stay_whole_and_pile_up_on_their_floor(shop):
    stock = draws(shop.system, [0, 0, 1, 4], 1.0)[:, 2]
    assert (stock % 1 == 0).all() and stock.min() == 0
    assert (stock == 0).mean() == pytest.approx(0.577, abs=0.06)  # P(Poisson(3) ≥ 3)


def test_a_clock_among_noisy_amounts_gets_no_noise(shop):
    assert shop.inspection.noisy.tolist() == [0, 1, 2]
    assert set(draws(shop.system, [0, 0, 2, 4], 1.0)[:, 3]) == {5}


@pytest.mark.slow
def test_a_deterministic_system_gets_no_noise():
    def step(states, actions, _):
        place, speed = states.T
        speed = 0.9 * speed + 0.2 * (actions - 1) - 0.3 * np.sin(3 * place)
        place = np.maximum(place + speed, -1)
        return np.column_stack([place, speed * (place > -1)])

    dynamics = learnt(log_of(step, lambda rng, count: rng.uniform(-1, 1, (count, 2)), count=300))
    assert dynamics.system.noise is None and dynamics.inspection.noise_share == 0
    assert np.ptp(draws(dynamics.system, [0, 0], 1.0, 50), axis=0).max() < 1e-5


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-5, 5), st.floats(0.01, 5), st.floats(0.01, 3))
def test_the_chances_of_the_cells_are_the_logistics_and_add_up_to_one(centre, scale, width):
    edges = np.r_[-WHOLE_SIDE, width * np.arange(-3, 4), WHOLE_SIDE]
    cells = torch.tensor(np.column_stack([edges[:-1], edges[1:]]))[None]
    parts = (torch.full((1, 8, 1), value, dtype=torch.float64) for value in (0, centre, scale))
    chances = _Mixture(*parts).log_chance(cells).exp().numpy()[0]
    assert chances == pytest.approx(np.diff(logistic.cdf(edges, centre, scale)), abs=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([1, 5, 0.1, 1 / 3]), st.integers(-20, 20), st.integers(0, 99))
def test_a_grid_is_found_in_any_units_and_kept(spacing, shift, seed):
    rng = np.random.default_rng(seed)
    column = (spacing * (shift + rng.poisson(6, 500))).astype(np.float32).astype(float)[:, None]
    limits = Limits.of(column, np.ones(500, dtype=bool), extrapolate=True)
    assert limits.spacing == pytest.approx(spacing, rel=1e-4)
    assert limits.keep(column + 0.4 * spacing) == pytest.approx(column, abs=1e-4)


def test_only_an_end_that_the_log_piles_up_on_is_a_bound():
    normal = np.random.default_rng(0).normal(size=2_000)
    columns = np.column_stack([normal, normal.clip(-1, 2), np.exp(normal)])
    limits = Limits.of(columns, np.ones(2_000, dtype=bool), extrapolate=True)
    assert limits.has_floor.tolist() == limits.has_cap.tolist() == [False, True, False]
    assert not limits.spacing.any()
    free, bounded, positive = limits.keep(np.full((1, 3), normal.min() - 0.5))[0]
    assert (free, bounded) == (normal.min() - 0.5, -1) and 0 < positive < columns[:, 2].min()
