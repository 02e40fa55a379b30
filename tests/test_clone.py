"""The trained behavior policy as a model, a file and a policy, with users' own parts."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from safetensors import safe_open
from torch import nn

from ris_lightning import BehaviorModule, EpisodesDataModule, RISCallback, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.features import Features
from ris_lightning.models.behavior.calibration import calibrated
from ris_lightning.networks.trainer import fit, make_trainer
from ris_lightning.policies.storage import save_policy
from support import ROOT, estimates

OWN_BODY = """
from torch import nn

class Body(nn.Module):
    def __init__(self, width: int = 8):
        super().__init__()
        self.layers = nn.Sequential(nn.LazyLinear(width), nn.BatchNorm1d(width), nn.Dropout(0.2))

    def forward(self, features):
        return self.layers(features)
"""


def trained(datamodule, steps=30, **model):
    module, callback = BehaviorModule(**{"learning_rate": 0.02, **model}), RISCallback()
    trainer = make_trainer("", [callback], max_steps=steps)
    fit(trainer, module, datamodule=datamodule)
    trainer.save_checkpoint("fit.ckpt")
    return module, callback


def small(name, behavior=True, squash=None):
    task = make_task(name)
    if squash is not None:
        task = replace(
            task, **{r: replace(getattr(task, r), squash=squash) for r in ("target", "behavior")}
        )
    known = task.behavior if behavior else None
    return EpisodesDataModule(log=task.collect(30, 0), target=task.target, behavior=known)


@pytest.mark.parametrize(
    ("name", "behavior", "model"),
    [
        ("gridworld", True, {}),
        ("gridworld", True, {"history": 2}),
        ("singlepath", True, {"head": "linear"}),
        ("singlepath", True, {"head": "anchored"}),
        ("singlepath", False, {"head": "anchored"}),
        ("singlepath", True, {"head": "residual"}),
        ("lds", True, {}),
        ("lds", True, {"history": 1}),
        ("lds", True, {"state_deviation": True}),
        ("lds", True, {"head": "anchored"}),
        ("lds", False, {"head": "anchored", "history": 1}),
        ("lds", True, {"head": "residual", "state_deviation": True}),
    ],
)
def test_every_head_gives_its_own_probabilities_from_a_file_and_a_checkpoint(name, behavior, model):
    datamodule = small(name, behavior)
    module, log = trained(datamodule, **model)[0], datamodule.data.episodes
    expected = pytest.approx(module.log_probs(), abs=2e-3)
    save_policy(module.as_policy(), Path("clone.safetensors"), {})
    assert load_policy("clone.safetensors").log_prob(log) == expected
    opened = BehaviorModule.load_from_checkpoint("fit.ckpt", weights_only=True)
    inputs = torch.tensor(log.states if log.observations is None else log.observations)
    if model.get("history"):
        with pytest.raises(ValueError, match="earlier steps"):
            opened(inputs)
        return
    actions = (
        [opened.action_labels.index(str(a)) for a in log.actions] if log.discrete else log.actions
    )
    assert opened(inputs).log_prob(torch.tensor(actions)).numpy() == expected
    assert opened(inputs[0]).sample().shape == log.actions.shape[1:]


def test_a_head_on_a_squashed_policy_keeps_within_its_bounds():
    datamodule = small("lds", squash=np.array([[-4.0, -4], [4, 4]]))
    module, log = trained(datamodule, head="anchored")[0], datamodule.data.episodes
    assert module.as_policy().log_prob(log) == pytest.approx(module.log_probs(), 1e-5, 2e-3)
    assert module(log.observations).sample().abs().max() <= 4


def test_a_state_dependent_deviation_is_learnt_from_a_frame():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    frame = pl.DataFrame(
        {"x": x, "action": rng.normal(3, np.exp(x)), "reward": x, "target_prob": 0.1}
    )
    datamodule = EpisodesDataModule(log=frame, columns={"one_step": True, "obs": "x"})
    module = trained(datamodule, 300, head="linear", state_deviation=True)[0]
    assert module([[-1.0], [1.0]]).stddev.ravel() == pytest.approx(np.exp([-1, 1]), rel=0.1)


def test_a_target_given_row_by_row_follows_the_shuffle():
    log = make_task("singlepath").collect(30, 0)
    data = EpisodesDataModule(
        log=replace(log, target_logp=None), target=np.exp(log.target_logp)
    ).data
    assert np.exp(data.scored.target.log_prob) == pytest.approx(0.4 + 0.2 * data.episodes.actions)


def test_accuracy_and_calibration_error_are_those_of_the_held_out_steps():
    datamodule = EpisodesDataModule("singlepath", episodes=2000, validation_episodes=2000)
    row = trained(datamodule, 200)[1].trace[-1]
    assert (
        row["accuracy/val"] == pytest.approx(0.6, abs=0.02) and row["calibration_error/val"] < 0.03
    )


@pytest.mark.parametrize("name", ["lds", "singlepath"])
def test_calibration_takes_out_a_lean_towards_the_target(name):
    task = make_task(name, horizon=5)
    if name == "lds":
        network = task.behavior.network
        leaning, target = (
            replace(task.behavior, network=replace(network, weights=(network.weights[0] * by,)))
            for by in (1.02, 1.01)
        )
    else:
        leaning = target = task.target
    log = replace(task, target=target).collect(4000, 0)
    mended = calibrated(log, leaning.score(log), target.score(log))
    assert np.abs(mended - log.behavior_logp).mean() < 0.03
    raw, plain = estimates(log, leaning.log_prob(log))["is"], estimates(log)["is"]
    assert abs(estimates(log, mended)["is"] - plain) < abs(raw - plain) / 3


@pytest.mark.slow
def test_the_saved_clone_is_taken_wherever_a_policy_is(ris):
    ris("train", "--env", "singlepath", "--trainer.max_steps", 400, "--out", "run").succeeded()
    clone = "run/behavior.safetensors"
    ris("collect", "--env", "singlepath", "--behavior", clone, "--out", "log.csv").succeeded()
    assert read_log("log.csv").actions.mean() == pytest.approx(0.4, abs=0.05)
    assert ris("evaluate", "log.csv", "--behavior", clone, "--json").json()["verdict"] == "ok"
    report = ris("evaluate", "log.csv", "--target", clone, "--json").json()
    assert report["recommended"]["value"] == pytest.approx(3, abs=0.2)
    truth = make_task("singlepath", target=load_policy(clone)).truth().value
    assert report["recommended"]["value"] == pytest.approx(truth, abs=0.01)


def test_a_users_own_body_in_python():
    datamodule = small("lds")
    module = trained(datamodule, body=nn.Sequential(nn.Linear(8, 5), nn.Dropout(0.5)))[0]
    log = datamodule.data.episodes
    assert load_policy(module).log_prob(log) == pytest.approx(module.log_probs(), abs=1e-3)
    with pytest.raises(ValueError, match="your own body"):
        BehaviorModule.load_from_checkpoint("fit.ckpt", weights_only=True)
    body = nn.Sequential(nn.Linear(8, 5), nn.Dropout(0.5))
    opened = BehaviorModule.load_from_checkpoint("fit.ckpt", weights_only=True, body=body)
    assert torch.equal(opened(log.observations).mean, module(log.observations).mean)
    with pytest.raises(ValueError, match="cannot take 8 features"):
        trained(datamodule, body=nn.Linear(3, 5))


@pytest.mark.slow
def test_a_users_own_body_from_a_config_runs_only_when_trusted(ris, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("bodies.py").write_text(OWN_BODY)
    Path("own.yaml").write_text("model: {body: {class_path: bodies.Body, init_args: {width: 4}}}")
    ris("collect", "--env", "lds", "--episodes", 30, "--out", "log.csv").succeeded()
    command = "train", "log.csv", "--config", "own.yaml", "--trainer.max_steps", 50, "--out", "run"
    ris(*command).refused("--trust")
    ris(*command, "--trust").succeeded()
    ris("evaluate", "log.csv", "--behavior", "run/behavior.safetensors").refused(
        "bodies.Body", "--trust"
    )
    clone, report = load_policy("run/behavior.safetensors", trust=True), Path("run/report.json")
    expected = json.loads(report.read_text())["estimates"]["ris_val_nll"]["wis"]["value"]
    assert estimates(log := read_log("log.csv"), clone.log_prob(log))["wis"] == pytest.approx(
        expected, 1e-3
    )
    assert "bodies" not in str(
        torch.load("run/checkpoints/last.ckpt", weights_only=True)["hyper_parameters"]
    )


def test_a_released_checkpoint_says_what_it_lacks():
    shutil.copy(ROOT / "tests/released/1/run/checkpoints/val_nll.ckpt", "old.ckpt")
    with pytest.raises(ValueError, match="lacks the scaling"):
        BehaviorModule.load_from_checkpoint("old.ckpt", weights_only=True)([0])


DAYS = np.random.default_rng(0).integers(200, size=120)
MOMENTS = pl.Series(np.datetime64("2024-01-01", "us") + DAYS.astype("timedelta64[D]"))


def timed_log(times, name="when"):
    table = pl.DataFrame({name: times, "action": 1 * (DAYS > 100), "reward": 1.0})
    return read_log(table, obs=name, one_step=True)


@pytest.mark.parametrize("blank_rows", [[], [3, 50]])
@pytest.mark.parametrize("kind", [pl.Datetime, pl.Duration])
def test_a_clone_reads_times_in_any_unit(kind, blank_rows):
    times = (MOMENTS if kind == pl.Datetime else MOMENTS - MOMENTS.min()).clone()
    times = times.scatter(blank_rows, None) if blank_rows else times
    fitted_to = timed_log(times.cast(kind("ns")))
    module, _ = trained(EpisodesDataModule(log=fitted_to))
    save_policy(module.as_policy(), Path("clone.safetensors"), {})
    expected = module.as_policy().log_prob(fitted_to)
    assert expected.mean() > -0.5
    others = [timed_log(times.cast(kind(unit))) for unit in ("ns", "us", "ms")]
    if kind == pl.Datetime:
        others.append(timed_log(times.cast(pl.Date)))
    if not blank_rows:
        others.append(timed_log(times, "renamed"))
    for path in ("clone.safetensors", "fit.ckpt"):
        for log in others:
            assert load_policy(path).log_prob(log) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S"])
def test_times_that_are_written_out_have_a_unit_too(form):
    moments = pl.Series(np.datetime64("2020-01-01", "ns") + np.arange(1200).astype("m8[D]"))
    table = pl.DataFrame({"when": moments, "action": np.arange(1200) % 2, "reward": 1.0})
    typed, written = (
        read_log(own, obs="when", one_step=True)
        for own in (table, table.with_columns(pl.col("when").dt.to_string(form)))
    )
    assert Features.learn(typed).observations(written) == pytest.approx(typed.observations, 1e-12)


def test_only_a_clone_with_units_of_time_needs_the_newer_formats():
    for times, versions in ((MOMENTS, ("3", 4)), (MOMENTS.to_physical(), ("2", 3))):
        module, _ = trained(EpisodesDataModule(log=timed_log(times)))
        save_policy(module.as_policy(), Path("clone.safetensors"), {})
        with safe_open("clone.safetensors", "numpy") as file:
            found = file.metadata()["format"], torch.load("fit.ckpt")["ris_lightning"]["format"]
        assert found == versions
    # These files have no unit, as older ones do not, and so take the numbers as they are.
    in_ns = MOMENTS.cast(pl.Datetime("ns"))
    for path in ("clone.safetensors", "fit.ckpt"):
        as_numbers = load_policy(path).log_prob(timed_log(in_ns.to_physical()))
        assert list(load_policy(path).log_prob(timed_log(in_ns))) == list(as_numbers)
