"""The habits of a Lightning user, in a Trainer of their own."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from scipy.special import softmax
from torch.utils.data import DataLoader, TensorDataset

from ris_lightning import BehaviorModule, EpisodesDataModule, RISCallback
from ris_lightning.envs.tasks import make_task

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def trainer_with(*callbacks, **settings):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(callbacks=list(callbacks), enable_checkpointing=saves, **quiet | settings)


def lds(episodes=30, seed=0, **settings):
    """With 25 episodes of 20 steps to fit, an epoch is 5 batches."""
    log = make_task("lds").collect(episodes, seed)
    return EpisodesDataModule(log=log, **{"batch_size": 100} | settings)


def small(**settings):
    return BehaviorModule(
        **{"hidden_layers": 1, "hidden_units": 8, "learning_rate": 0.01} | settings
    )


def weights(module):
    return torch.nn.utils.parameters_to_vector(module.head.parameters())


def test_an_epoch_takes_each_step_once_in_a_new_order():
    data = lds()
    loader = data.train_dataloader()
    assert isinstance(loader, DataLoader) and len(loader) == 5
    first, second = (torch.cat([actions for _, actions in loader]).numpy() for _ in range(2))
    assert np.sort(first, axis=0) == pytest.approx(np.sort(data.data.fitted.actions, axis=0))
    assert not np.array_equal(first, second)


def test_epochs_end_and_the_estimate_still_comes_every_25_steps():
    trainer = trainer_with(callback := RISCallback(), max_epochs=12)
    trainer.fit(small(), lds())
    assert (trainer.current_epoch, trainer.global_step) == (12, 60)
    assert [row["step"] for row in callback.trace] == [0, 25, 50, 60]


def test_any_logger_gets_each_point_once_at_its_own_step():
    callback, logger = RISCallback(10), CSVLogger("logs")
    intervals = {"val_check_interval": 4, "check_val_every_n_epoch": None, "log_every_n_steps": 5}
    trainer_with(callback, LearningRateMonitor(), logger=logger, max_steps=20, **intervals).fit(
        small(), lds()
    )
    logged = pl.read_csv(f"{logger.log_dir}/metrics.csv", infer_schema_length=None)

    def steps_of(tag):
        return sorted(logged.drop_nulls(tag)["step"])

    assert steps_of("nll/val") == [0, 4, 8, 10, 12, 16, 20]
    assert steps_of("ris/estimate") == [0, 10, 20]
    assert len(steps_of("loss")) == 4 and set(logged["lr-Adam/pg1"].drop_nulls()) == {0.01}
    last = logged.filter(step=20)["nll/val"].drop_nulls().item()
    assert last == pytest.approx(callback.trace[-1]["nll/val"], abs=1e-5)


@pytest.mark.parametrize("name", ["lds", "singlepath"])
def test_validate_test_and_predict_agree_with_the_policy(name):
    data = EpisodesDataModule(name, episodes=20, validation_episodes=10, truth_episodes=10)
    trainer = trainer_with(max_steps=20)
    trainer.fit(module := small(), data)
    policy = module.as_policy()
    held_out = data.data.episodes.select(slice(20, None))
    (validated,) = trainer.validate(module, data, verbose=False)
    assert validated["nll/val"] == pytest.approx(-policy.log_prob(held_out).mean(), abs=1e-5)
    (tested,) = trainer.test(module, data, verbose=False)
    assert 0 < abs(tested["nll/test"] - validated["nll/val"]) < 1
    likeliest = policy.deterministic().score(data.data.episodes)
    likeliest = likeliest.table.argmax(axis=1) if held_out.discrete else likeliest.actions
    fitted, rest = np.split(likeliest, [data.data.fitted.steps])
    assert torch.cat(trainer.predict(module, data)).numpy() == pytest.approx(fitted, abs=1e-4)
    if held_out.discrete:
        assert validated["accuracy/val"] == pytest.approx((rest == held_out.actions).mean())
    else:
        error = np.sqrt(np.mean((rest - held_out.actions) ** 2))
        assert validated["rmse/val"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("model", [{}, {"history": 1}])
def test_a_checkpoint_is_tested_on_all_of_a_new_log_with_its_own_scales(model):
    trainer = trainer_with(max_steps=20)
    trainer.fit(module := small(**model), lds())
    trainer.save_checkpoint("fit.ckpt")
    log = make_task("lds").collect(12, 5)
    log = replace(log, observations=3 * log.observations + 1)
    expected = pytest.approx(-module.as_policy().log_prob(log).mean(), rel=1e-4)
    for tried, path in ((module, None), (BehaviorModule(**model), "fit.ckpt")):
        (found,) = trainer_with().test(tried, EpisodesDataModule(log=log), path, verbose=False)
        assert found["nll/test"] == expected


@pytest.mark.parametrize("form", ["pairs", "dicts"])
@pytest.mark.parametrize("kind", ["amounts", "labels", "states"])
def test_a_users_own_loaders(kind, form):
    generator = torch.Generator().manual_seed(0)
    inputs = 100 + 10 * torch.randn(600, 2, generator=generator)
    best = 0.5 * inputs[:, :1] if kind == "amounts" else 1 + (inputs[:, 0] > 100).long()
    inputs = (inputs[:, 0] // 5).long() if kind == "states" else inputs
    actions = best + torch.randn(600, 1, generator=generator) if kind == "amounts" else best
    rows = TensorDataset(inputs, actions)
    if form == "dicts":
        rows = [{"observations": x, "actions": action} for x, action in rows]
    loader = DataLoader(rows, 100, shuffle=True, generator=generator)
    trainer = trainer_with(RISCallback(), max_epochs=15)
    trainer.fit(
        module := BehaviorModule(learning_rate=0.03, averaging=5), loader, DataLoader(rows, 200)
    )
    trainer.save_checkpoint("fit.ckpt")
    opened = BehaviorModule.load_from_checkpoint("fit.ckpt")
    found = torch.cat(trainer.predict(opened, DataLoader(inputs, 250)))
    if kind == "amounts":
        assert (found - best).abs().mean() < 0.4
        assert trainer.test(opened, loader)[0]["rmse/test"] == pytest.approx(1, abs=0.15)
    else:
        assert (np.array(module.action_labels, int)[found] == best.numpy()).mean() > 0.97


@pytest.mark.parametrize(
    ("rows", "phrase"),
    [
        ([{"x": 1.0}] * 4, "A batch is a pair"),
        (torch.zeros(4, 2), "A batch is a pair"),
        ([(torch.tensor([np.nan]), 1)] * 4, "observations cannot be"),
    ],
)
def test_a_faulty_loader_gets_one_clear_error(rows, phrase):
    with pytest.raises(ValueError, match=phrase):
        trainer_with(max_steps=1).fit(small(), DataLoader(rows, 2))


def test_the_data_modules_loaders_can_be_passed_on_their_own():
    data = lds()
    trainer_with(max_steps=12).fit(first := small(), data.train_dataloader(), data.val_dataloader())
    assert first(data.data.episodes.observations).mean.shape == data.data.episodes.actions.shape


@pytest.mark.parametrize("validates", [True, False])
@pytest.mark.parametrize("tag", ["nll/val", "nll/train"])
def test_early_stopping_sees_fresh_values_between_two_points(tag, validates):
    stopper = EarlyStopping(tag, patience=2)
    trainer = trainer_with(RISCallback(), stopper, max_steps=20, limit_val_batches=1.0 * validates)
    trainer.fit(small(), lds(batch_size=500))
    assert trainer.global_step == 20
    trainer = trainer_with(RISCallback(), EarlyStopping(tag, patience=2, mode="max"), max_steps=20)
    trainer.fit(small(), lds(batch_size=500))
    assert trainer.global_step == 3


def test_model_checkpoint_keeps_the_best_fit():
    keeper, data = ModelCheckpoint("kept", monitor="nll/val"), lds(12, batch_size=50)
    trainer = trainer_with(RISCallback(), keeper, max_epochs=40)
    trainer.fit(module := small(hidden_units=64, averaging=1, l2=0), data)
    assert keeper.best_model_score < trainer.callback_metrics["nll/val"]
    (found,) = trainer.validate(module, data, "best", verbose=False)
    assert found["nll/val"] == pytest.approx(float(keeper.best_model_score))


@pytest.mark.slow
def test_the_tuner_sets_the_rate_and_the_batch_size():
    module, data = small(learning_rate=None), lds(batch_size=2)
    trainer = trainer_with(callback := RISCallback(), max_steps=30)
    tuner = Tuner(trainer)
    assert tuner.scale_batch_size(module, datamodule=data, max_trials=4) == data.batch_size > 2
    rate = tuner.lr_find(module, datamodule=data, num_training=40, min_lr=1e-4).suggestion()
    trainer.fit(module, data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == rate
    trainer_with(max_steps=30).fit(
        plain := small(learning_rate=rate), lds(batch_size=data.batch_size)
    )
    assert [row["step"] for row in callback.trace] == [0, 25, 30]
    assert torch.allclose(weights(module), weights(plain))


def test_accumulating_two_batches_is_taking_one_of_twice_the_size():
    traces = []
    for size, batches in ((100, 1), (50, 2)):
        trainer = trainer_with(
            callback := RISCallback(), max_steps=25, accumulate_grad_batches=batches
        )
        trainer.fit(small(), lds(batch_size=size))
        traces.append(callback.trace[-1])
    assert traces[0] == pytest.approx(traces[1], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_no_tensor_is_tied_to_single_precision(precision):
    trainer = trainer_with(callback := RISCallback(), max_steps=10, precision=precision)
    trainer.fit(module := small(), lds())
    assert callback.trace[-1]["nll/val"] < callback.trace[0]["nll/val"]
    assert module(np.zeros(8)).mean.shape == (2,)


def test_no_tensor_is_tied_to_the_cpu():
    """The meta device refuses to compute with a tensor that was left behind."""
    trainer = trainer_with(max_steps=1)
    trainer.fit(module := small(), data := lds())
    ours = module.encoded(data.data.episodes).to("meta")
    raw = next(iter(data.val_dataloader()))
    module.to("meta")
    for batch in (ours, raw):
        assert module.predict_step(batch).is_meta and module.training_step(batch).is_meta
        module.validation_step(batch, 0)


class Scheduled(BehaviorModule):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7)]


class Terminate(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer._signal_connector.received_sigterm = trainer.global_step == self.step


@pytest.mark.parametrize("limit", [{"max_steps": 20}, {"max_epochs": 4}])
@pytest.mark.parametrize("how", ["killed", "terminated"])
@pytest.mark.parametrize("step", [4, 5, 6, 10])
def test_a_run_resumes_exactly_from_any_step(step, how, limit):
    def run(*callbacks, checkpoint=None):
        module = Scheduled(hidden_layers=0, learning_rate=0.05)
        trainer = trainer_with(callback := RISCallback(3), *callbacks, **limit)
        trainer.fit(module, lds(), ckpt_path=checkpoint)
        return trainer.global_step, [row["nll/train"] for row in callback.trace]

    whole = run(ModelCheckpoint("killed", "{step}", every_n_train_steps=1, save_top_k=-1))
    if how == "terminated":
        with pytest.raises(SystemExit):
            run(Terminate(step), ModelCheckpoint(how, "{step}", save_on_exception=True))
    assert run(checkpoint=f"{how}/step={step}.ckpt") == whole


def test_several_loaders_are_scored_apart():
    observations = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))
    actions = (observations[:, 0] > 0).long()
    right, wrong = (DataLoader(TensorDataset(observations, a), 50) for a in (actions, 1 - actions))
    trainer = trainer_with(max_epochs=15)
    trainer.fit(module := small(), right)
    found = trainer.test(module, [right, wrong], verbose=False)
    first, second = (found[i][f"accuracy/test/dataloader_idx_{i}"] for i in (0, 1))
    assert first > 0.9 and first + second == pytest.approx(1)


@pytest.mark.parametrize("loop", ["validate", "test", "predict"])
def test_a_refused_log_leaves_later_loaders_working(loop):
    trainer_with(max_steps=2).fit(module := small(), lds())
    log = make_task("lds").collect(5, 1)
    narrow = EpisodesDataModule(log=replace(log, observations=log.observations[:, :1]))
    constructor = DataLoader.__init__
    with pytest.raises(ValueError, match="The fit reads the columns"):
        getattr(trainer_with(), loop)(module, narrow)
    assert DataLoader.__init__ is constructor


def test_text_states_and_actions_keep_their_meaning_in_the_data_modules_own_loaders():
    places = np.arange(60) % 2
    log = {"state": np.array(["high", "low"])[places], "action": np.array(["wait", "act"])[places]}
    data = EpisodesDataModule(log=log)
    trainer = trainer_with(max_steps=20)
    trainer.fit(module := BehaviorModule(), data)
    (expected,) = trainer.test(module, data, verbose=False)
    assert trainer.test(module, data.val_dataloader(), verbose=False) == [pytest.approx(expected)]
    with pytest.raises(ValueError, match="places, from 0 to 1"):
        trainer.test(module, DataLoader([(2, 0)]))


def test_raw_pairs_do_not_drop_a_logs_counts():
    log = {"state": [0, 0], "action": [0, 1], "n": [90, 10]}
    with pytest.raises(ValueError, match="weights or counts"):
        EpisodesDataModule(log=log, columns={"count": "n"}).train_dataloader()


def test_a_head_that_has_no_wiring_is_tested_only_on_the_log_of_its_fit():
    def target(seen):
        return softmax(seen, axis=1)

    def data_of(seed):
        rng = np.random.default_rng(seed)
        log = {"obs": rng.normal(seed, size=(60, 2)), "action": rng.integers(2, size=60)}
        log["reward"] = log["action"]
        return EpisodesDataModule(log=log, columns={"one_step": True}, target=target)

    trainer = trainer_with(max_steps=5)
    trainer.fit(module := small(head="residual"), data_of(0))
    assert trainer.test(module, data_of(0), verbose=False)[0]["nll/test"] > 0
    with pytest.raises(ValueError, match="cannot predict on its own"):
        trainer.test(module, data_of(5))
