"""The Lightning heads and the callback."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

from ris_lightning import BehaviorModule, EpisodesDataModule, RISCallback
from ris_lightning.envs.tasks import make_task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.models.behavior.anchored import anchored_design
from ris_lightning.models.behavior.choice import plain_model
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.regression import solve
from ris_lightning.networks.trainer import fit, make_trainer
from ris_lightning.threads import USER_CHOICES
from ris_lightning.training import logged_steps
from ris_lightning.training.training_data import TrainingData
from support import estimates


def simulated(name, episodes=100, truth=0.0):
    return TrainingData.simulated(make_task(name), (episodes, 20), 1.0, 0, TrueValue(truth))


def trained(data, steps, **model):
    """On full batches, with no penalty."""
    module, callback = BehaviorModule(l2=0, **model), RISCallback()
    trainer = make_trainer("", [callback], max_steps=steps)
    fit(trainer, module, datamodule=EpisodesDataModule.of(data, batch_size=10**6))
    return module.log_probs()[: data.fitted.steps], callback


@pytest.mark.slow
@pytest.mark.parametrize("history", [0, 1])
def test_the_tabular_head_converges_to_the_counts(history):
    data = simulated("singlepath", 600)
    log_prob, callback = trained(data, 500, history=history)
    counted = CountFit(data.fitted, history).log_prob()
    assert log_prob == pytest.approx(counted, abs=1e-4)
    expected = estimates(data.fitted, counted)["is"]
    assert callback.trace[-1]["ris/estimate"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_linear_head_converges_to_least_squares():
    data = simulated("lds")
    log_prob, _ = trained(data, 2500, head="linear", learning_rate=0.003)
    expected = plain_model("linear", data.fitted, 0).solve(data.fitted).log_prob()
    assert log_prob == pytest.approx(expected, abs=0.005)
    assert log_prob.mean() == pytest.approx(expected.mean(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lds", "singlepath"])
def test_the_anchored_head_starts_at_ois_and_converges_to_its_closed_form(name):
    data = simulated(name)
    log_prob, callback = trained(data, 500, head="anchored", learning_rate=0.01)
    start = callback.trace[0]
    assert start["ris/estimate"] == pytest.approx(start["ois/estimate"], rel=1e-4)
    expected = solve(anchored_design(data.fitted, data.target, data.behavior)).log_prob()
    assert log_prob == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_each_rule_keeps_its_least_metric_and_never_sees_the_truth():
    runs = [trained(simulated("lds", 30, truth), 210, learning_rate=0.01)[1] for truth in (0, -160)]
    trace, stops = runs[0].trace, runs[0].stops()
    assert [row["step"] for row in trace] == [*range(0, 201, 25), 210]
    assert stops["val_nll"]["nll/val"] == min(row["nll/val"] for row in trace)
    nearest = min(abs(row["ris/log_mean_weight"]) for row in trace)
    assert abs(stops["mean_weight"]["ris/log_mean_weight"]) == nearest
    for rule, row in runs[1].stops().items():
        assert row["ris/estimate"] == stops[rule]["ris/estimate"]
        assert row["ris/mse"] == pytest.approx((row["ris/estimate"] + 160) ** 2)


def test_validation_episodes_are_not_fitted():
    data = simulated("singlepath")
    flipped = data.episodes.actions ^ (np.arange(data.episodes.steps) >= data.fitted.steps)
    other = replace(data, episodes=replace(data.episodes, actions=flipped))
    (first, one), (second, two) = trained(data, 50), trained(other, 50)
    assert np.array_equal(first, second)
    assert one.trace[-1]["nll/val"] < two.trace[-1]["nll/val"]


def test_the_classes_work_in_a_plain_trainer():
    callback, state = RISCallback(every=10), torch.get_rng_state()
    trainer = Trainer(max_steps=20, callbacks=[callback], logger=False, enable_checkpointing=False)
    trainer.fit(BehaviorModule(hidden_layers=1), EpisodesDataModule("singlepath", episodes=50))
    assert [row["step"] for row in callback.trace] == [0, 10, 20]
    assert torch.equal(state, torch.get_rng_state())


def test_numpy_settings_leave_a_checkpoint_that_opens_without_unpickling():
    rate, size = np.float64(0.01), np.int64(3)
    module = BehaviorModule(hidden_layers=size, hidden_units=size, learning_rate=rate, l2=rate)
    data = EpisodesDataModule("hopper", episodes=size, validation_episodes=size, seed=size)
    trainer = make_trainer("", [RISCallback(size)], max_steps=3)
    fit(trainer, module, datamodule=data)
    trainer.save_checkpoint("fit.ckpt", weights_only=False)
    opened = BehaviorModule.load_from_checkpoint("fit.ckpt", weights_only=True)
    assert (opened.head.shape.hidden, opened.hparams["learning_rate"]) == ((3, 3, 3), 0.01)


def test_a_fit_takes_one_thread_and_gives_the_others_back(monkeypatch):
    for name in USER_CHOICES:
        monkeypatch.delenv(name, raising=False)
    used, before = [], torch.get_num_threads()
    watcher = LambdaCallback(on_train_start=lambda *_: used.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        trainer = make_trainer("", [watcher], max_steps=1)
        fit(trainer, BehaviorModule(), datamodule=EpisodesDataModule("singlepath"))
        assert (used, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(before)


def test_a_pass_in_pieces_gives_what_one_piece_would(monkeypatch):
    data = simulated("lds", 10)
    whole, callback = trained(data, 5, state_deviation=True)
    monkeypatch.setattr(logged_steps, "ROWS_AT_ONCE", 7)
    pieced, again = trained(data, 5, state_deviation=True)
    assert pieced == pytest.approx(whole, abs=1e-5)
    for tag in ("nll/train", "nll/val", "rmse/val"):
        assert again.trace[-1][tag] == pytest.approx(callback.trace[-1][tag], abs=1e-5)
