"""`ris train` on demonstrations alone, its subcommands, and several processes."""

import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ris_lightning import fit_behavior, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.experiments.tables import mean_interval
from support import RIS, wait_until
from test_log_formats import minari_dataset  # noqa: F401

QUICK = "--trainer.max_steps", 100, "--model.learning_rate", 0.02, "--model.hidden_units", 16
KEPT = "--ckpt_path", "run/checkpoints/val_nll.ckpt"


def saved(path):
    return json.loads(Path(path).read_text())


def demonstrations(kind, seed=0, rows=1200):
    rng = np.random.default_rng(seed)
    x = rng.normal(50, 10, (rows, 2))
    labels = np.where(x[:, 0] > x[:, 1], "=left()", "right")
    action = labels if kind == "labels" else rng.normal(x[:, 0] - x[:, 1], 2)
    return pl.DataFrame({"obs_0": x[:, 0], "obs_1": x[:, 1], "action": action})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["labels", "amounts"])
def test_observations_and_actions_are_enough(ris, kind):
    demonstrations(kind).write_csv("demos.csv")
    done = ris("train", "demos.csv", *QUICK).succeeded()
    summary = saved("runs/demos-1/clone.json")
    if kind == "labels":
        assert summary["accuracy/val"] > 0.97 and f"{summary['accuracy/val']:.1%}" in done.out
    else:
        assert summary["rmse/val"] == pytest.approx(2, abs=0.3) and "off by" in done.out
    assert "NLL" in done.out and done.out.count("--target") == 1
    fresh = read_log(demonstrations(kind, 1).with_columns(reward=0), one_step=True)
    nll = -load_policy("runs/demos-1/behavior.safetensors").log_prob(fresh).mean()
    assert nll == pytest.approx(summary["nll/val"], abs=0.15)
    assert (
        Path("runs/demos-1/trace.png").is_file() and not Path("runs/demos-1/report.json").exists()
    )
    more = "--ckpt_path", "runs/demos-1/checkpoints/last.ckpt", "--trainer.max_steps", 110
    assert "runs/demos-2" in ris("train", *more).succeeded().out
    demonstrations(kind, 1).write_csv("demos.csv")
    ris("train", *more).refused("other episodes")


def test_a_target_still_needs_rewards_and_episodes(ris):
    demonstrations("labels").with_columns(target_prob=0.5).write_csv("demos.csv")
    ris("train", "demos.csv").refused("no column 'reward'")
    demonstrations("labels").with_columns(plan=0.5, reward=1).write_csv("demos.csv")
    ris("train", "demos.csv", "--target-prob", "plan").refused("no column 'episode'")
    ris("train", "demos.csv", "--model.head", "residual").refused("starts from a policy")


@pytest.mark.slow
def test_the_clone_runs_beside_its_demonstrator(ris):
    ris("collect", "--env", "singlepath", "--out", "log.csv").succeeded()
    table = pl.read_csv("log.csv").select("episode", "state", "action", "reward")
    table.write_csv("demos.csv")
    command = "train", "demos.csv", "--env", "singlepath", *QUICK, "--rollouts", 2000
    assert "The demonstrator earned" in " ".join(
        ris(*command, "--out", "a").succeeded().out.split()
    )
    summary = saved("a/clone.json")
    exact = make_task("singlepath", target=load_policy("a/behavior.safetensors")).truth().value
    assert summary["return"]["low"] < exact < summary["return"]["high"]
    assert summary["demonstrator_return"]["value"] == table["reward"].sum() / 400
    table.drop("reward").write_csv("demos.csv")
    assert "unknown" in ris(*command, "--out", "b").succeeded().out
    ris("train", "demos.csv", "--env", "lds", "--out", "c").refused("lds")
    assert not Path("c").exists()
    ris("train", "demos.csv", "--rollouts", 5).refused("needs --env")


def test_a_minari_dataset_is_cloned_and_run(ris, minari_dataset):  # noqa: F811
    folder, _, actions = minari_dataset
    ris("train", folder, "--env", "CartPole-v1", *QUICK, "--workers", 1, "--out", "run").succeeded()
    summary = saved("run/clone.json")
    assert summary["demonstrator_return"]["value"] == pytest.approx(len(actions) / 3)
    assert summary["return"]["episodes"] == 100 and summary["return"]["low"] > 8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["labels", "amounts"])
def test_the_subcommands_apply_a_checkpoint(ris, kind):
    demonstrations(kind).write_csv("demos.csv")
    ris("train", "fit", "demos.csv", *QUICK, "--out", "run").succeeded()
    assert "nll/val" in ris("train", "validate", *KEPT, "--out", "a").succeeded().out
    assert saved("a/metrics.json")["nll/val"] == pytest.approx(
        saved("run/clone.json")["nll/val"], abs=1e-5
    )
    assert "validation episodes" in ris("train", "test", "demos.csv", *KEPT).succeeded().err

    table = demonstrations(kind, 1, 60).with_columns(episode=np.arange(60) % 7, reward=0)
    table.write_csv("new.csv")
    clone, log = (
        load_policy("run/behavior.safetensors"),
        read_log(table.drop("episode"), one_step=True),
    )
    ris("train", "test", "new.csv", *KEPT, "--out", "b").succeeded()
    assert saved("b/metrics.json")["nll/test"] == pytest.approx(
        -clone.log_prob(log).mean(), abs=1e-4
    )
    ris("train", "predict", "new.csv", *KEPT, "--out", "c").succeeded()
    found = pl.read_csv("c/predictions.csv")
    assert found["row"].to_list() == list(range(1, 61))
    expected = clone.deterministic().score(log)
    if kind == "labels":
        names = np.char.replace(np.array(expected.labels), "=", "'=")
        assert found["predicted_action"].to_list() == list(names[expected.table.argmax(axis=1)])
    else:
        assert found["predicted_action"].to_numpy() == pytest.approx(
            expected.actions[:, 0], abs=1e-3
        )
    ris("train", "predict", "new.csv", *KEPT, "--out", "c").refused("c")
    ris("train", "test", "new.csv").refused("--ckpt_path")


@pytest.mark.slow
def test_a_fit_to_an_environment_is_tested_on_fresh_episodes_or_on_a_log(ris):
    ris("train", "--env", "singlepath", "--data.episodes", 50, *QUICK, "--out", "run").succeeded()
    ris("collect", "--env", "singlepath", "--out", "log.csv").succeeded()
    entropy = -(0.6 * np.log(0.6) + 0.4 * np.log(0.4))
    for place, log in enumerate([(), ("log.csv",)]):
        ris("train", "test", *log, *KEPT, "--out", place).succeeded()
        assert saved(f"{place}/metrics.json")["nll/test"] == pytest.approx(entropy, abs=0.06)


def test_a_log_may_still_be_called_test(ris):
    Path("test").mkdir()
    demonstrations("labels").write_csv("test/demos.csv")
    assert "runs/test-1" in ris("train", "test", "--trainer.max_steps", 5).succeeded().out


@pytest.mark.slow
def test_two_processes_stop_resume_and_fit_as_one_with_twice_the_batch(ris):
    ris("collect", "--env", "singlepath", "--out", "log.csv").succeeded()
    flags = "train log.csv --model.hidden_layers 1 --model.hidden_units 8 --trainer.max_steps 800"
    both = [*RIS, *flags.split(), "--trainer.devices", "2", "--data.batch_size", "32"]
    process = subprocess.Popen(both)
    wait_until(Path("runs/log-1/checkpoints/last.ckpt").exists, process)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 128 + signal.SIGTERM
    resume = [*RIS, "train", "--ckpt_path", "runs/log-1/checkpoints/last.ckpt"]
    done = subprocess.run(resume, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert done.stdout.count("Recommended") == done.stderr.count("Fitting the behavior") == 1
    assert [path.name for path in Path("runs").iterdir()] == ["log-1"]
    steps = [event.step for event in EventAccumulator("runs/log-1").Reload().Scalars("nll/val")]
    assert steps == list(range(0, 801, 25))

    ris(*flags.split(), "--data.batch_size", 64, "--out", "alone").succeeded()
    two, one = (
        torch.load(f"{run}/checkpoints/last.ckpt", weights_only=True)["state_dict"]
        for run in ("runs/log-1", "alone")
    )
    torch.testing.assert_close(two, one, atol=1e-3, rtol=0)
    ris(*flags.split(), "--trainer.strategy", "ddp_spawn").refused("--trainer.strategy ddp")


@pytest.mark.slow
def test_validation_keeps_to_the_episodes_that_the_fit_held_out(ris):
    table = demonstrations("labels", rows=600).with_columns(episode=np.arange(600) // 10)
    table.write_csv("demos.csv")
    ris("train", "demos.csv", *QUICK, "--seed_everything", 3, "--out", "run").succeeded()
    expected = saved("run/clone.json")["nll/val"]
    for place, flags in enumerate([("--gamma", 0.9), ("--seed_everything", 1)]):
        ris("train", "validate", *KEPT, *flags, "--out", place).succeeded()
        assert saved(f"{place}/metrics.json")["nll/val"] == pytest.approx(expected, abs=1e-5)
    more = "--ckpt_path", "run/checkpoints/last.ckpt", "--trainer.max_steps", 110
    ris("train", *more, "--seed_everything", 1).refused("other episodes")
    table.with_columns(episode=np.arange(600) % 60).write_csv("regrouped.csv")
    ris("train", "test", "regrouped.csv", *KEPT).refused("cannot be found")
    table.head(10).write_csv("one.csv")
    for command in ("test", "predict"):
        ris("train", command, "one.csv", *KEPT).succeeded()
    ris("train", "one.csv").refused("two or more")


@pytest.mark.slow
def test_action_columns_in_another_order_are_not_taken_by_place(ris):
    table = demonstrations("amounts").rename({"action": "action_steer"})
    table = table.with_columns(action_gas=pl.col("obs_0") + pl.col("action_steer"), reward=0)
    table.write_csv("demos.csv")
    ris("train", "demos.csv", "--action", "action_*", *QUICK, "--out", "run").succeeded()
    swapped = table.select("action_gas", pl.exclude("action_gas"))
    swapped.write_csv("swapped.csv")
    named = "--action action_steer,action_gas"
    for command in ("test", "predict"):
        ris("train", command, "swapped.csv", *KEPT).refused(named)
    ris("train", "predict", "swapped.csv", *KEPT, *named.split(), "--out", "a").succeeded()
    found = pl.read_csv("a/predictions.csv")["predicted_action_gas"]
    assert found.mean() == pytest.approx(table["action_gas"].mean(), abs=1)
    log, other = (read_log(each, one_step=True, action="action_*") for each in (table, swapped))
    for policy in (load_policy("run/behavior.safetensors"), fit_behavior(log, fit="linear")):
        with pytest.raises(ValueError, match=named):
            policy.log_prob(other)


def test_steps_need_episodes(ris):
    demonstrations("labels").with_columns(week=1).write_csv("demos.csv")
    ris("train", "demos.csv", "--step", "week").refused("no column 'episode'")


def test_a_counted_log_is_cloned_as_its_copies_would_be(ris):
    table = pl.DataFrame({"state": [0, 0, 1, 1], "action": [0, 1, 0, 1], "reward": [0, 10, 0, 10]})
    table.with_columns(n=pl.Series([900, 100, 900, 100])).write_csv("demos.csv")
    table.with_columns(n=pl.Series([300, 700, 300, 700])).write_csv("new.csv")
    flags = "--count", "n", "--trainer.max_steps", 100, "--out", "run"
    ris("train", "demos.csv", *flags).succeeded()
    summary = saved("run/clone.json")
    copies = mean_interval(np.repeat([0.0, 10.0], [1800, 200]))
    assert summary["demonstrator_return"] == pytest.approx(copies._asdict() | {"episodes": 2000})
    assert summary["episodes"] == summary["steps"] == 2000
    last = pl.read_csv("run/trace.csv").row(-1, named=True)
    assert last["nll/minibatch"] == pytest.approx(last["nll/train"], rel=0.01)

    # The same rows with other counts are another log.
    ris("train", "test", "new.csv", *KEPT, "--out", "tested").succeeded()
    assert saved("tested/metrics.json")["accuracy/test"] == pytest.approx(0.3)
    more = "--ckpt_path", "run/checkpoints/last.ckpt", "--trainer.max_steps", 110
    ris("train", "new.csv", *more).refused("other episodes")


def test_the_demonstrators_return_allows_for_weights_and_clusters(ris):
    users = np.arange(60) // 6
    table = pl.DataFrame({"action": np.arange(60) % 2, "reward": users, "user": users})
    table.with_columns(state=0, w=1 + users).write_csv("demos.csv")
    start = "train", "demos.csv", "--trainer.max_steps", 1
    ris(*start, "--cluster", "user", "--out", "a").succeeded()
    of_users = mean_interval(np.arange(10.0))._asdict() | {"episodes": 60}
    assert saved("a/clone.json")["demonstrator_return"] == pytest.approx(of_users)
    ris(*start, "--weight", "w", "--out", "b").succeeded()
    found = saved("b/clone.json")["demonstrator_return"]["value"]
    assert found == pytest.approx(np.average(users, weights=1 + users))


def test_whole_episodes_stand_in_for_cut_ones_in_a_runs_own_figures(ris):
    """Every whole episode earns 2, and half of them are cut after earning 1."""
    episode = np.repeat(np.arange(120), np.tile([1, 2], 60))
    table = pl.DataFrame({"episode": episode, "left": 1 - episode % 2, "action": episode // 2 % 2})
    table.with_columns(state=0, reward=1, target_prob=0.5, behavior_prob=0.5).write_csv("log.csv")
    flags = "--censored", "left", "--trainer.max_steps", 1, "--out", "run"
    ris("train", "log.csv", *flags).succeeded()
    assert saved("run/report.json")["method"]["lost"] == 60
    assert saved("run/clone.json")["demonstrator_return"]["value"] == pytest.approx(2)
    first = pl.read_csv("run/trace.csv").row(0, named=True)
    for tag in ("logged_return", "ois/estimate", "ris/wis", "ris/wpdis", "ris_calibrated/wis"):
        assert first[tag] == pytest.approx(2), tag
