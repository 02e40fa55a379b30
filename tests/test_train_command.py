import errno
import json
import re
import signal
import subprocess
from pathlib import Path

import polars as pl
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.compat.tensorflow_stub.io.gfile import LocalFileSystem
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from ris_lightning import BehaviorModule, load_policy
from ris_lightning.envs.tasks import PRESETS, make_task
from ris_lightning.training.overview import ESTIMATE
from support import RIS, ROOT, wait_until

QUICK = "--env", "singlepath", "--trainer.max_steps", "60"


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    """The real thing, with every default."""
    folder = tmp_path_factory.mktemp("main_job")
    command = [RIS[0], ROOT / "scripts/train_behavior.py", "--env", "hopper"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder / "runs/hopper-1", done


@pytest.mark.slow
def test_the_main_job(main_job):
    out, done = main_job
    assert "Warning" not in done.stderr and "argv" not in done.stdout + done.stderr
    assert done.stdout.endswith("tensorboard --logdir runs/hopper-1\n")
    for name in ("config.yaml", "trace.png", "checkpoints/last.ckpt", "checkpoints/val_nll.ckpt"):
        assert (out / name).is_file()

    result, trace = report(out), pl.read_csv(out / "trace.csv")
    assert trace["ris/estimate"][0] > result["truth"] > trace["ris/estimate"][-1]
    assert result["episodes"] == 400
    assert result["recommended"]["value"] == pytest.approx(result["truth"], abs=5)
    for stop in result["stopping_rules"].values():
        tag = "ris_calibrated/estimate" if "calibrated" in stop["weights"] else "ris/estimate"
        traced = trace.filter(step=stop["step"])[tag].item()
        assert stop["estimates"]["is"]["value"] == pytest.approx(traced)

    events = EventAccumulator(str(out)).Reload()
    tags = (
        "nll/train nll/val ris/estimate ris/mse ris/ess ris/log_mean_weight ris/wpdis truth ois/mse"
    )
    for tag in tags.split():
        assert [event.step for event in events.Scalars(tag)] == list(range(0, 2501, 25))
    assert 0 < max(event.value for event in events.Scalars(ESTIMATE)) < 5 * result["truth"]
    assert {path.parent for path in out.rglob("events.*")} == {out}
    assert "mse_against_val_nll" in events.Tags()["images"]
    assert "custom_scalars__config__" in events.Tags()["tensors"]
    session = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(session).hparams["hidden_layers"].number_value == 2

    kept = BehaviorModule.load_from_checkpoint(out / "checkpoints/val_nll.ckpt", weights_only=True)
    assert kept.head.shape.hidden == (64, 64)


@pytest.mark.slow
def test_the_clone_earns_what_the_behavior_policy_does(main_job):
    task = make_task("hopper", behavior=load_policy(main_job[0] / "behavior.safetensors"))
    logged = report(main_job[0])["logged_return"]
    assert task.collect(160, 5).returns().mean() == pytest.approx(logged, rel=0.05)


@pytest.mark.slow
def test_the_papers_pair_is_answered_by_learnt_dynamics(ris):
    smaller = "--data.episodes", 12, "--data.validation_episodes", 2, "--trainer.max_steps", 50
    ris("train", "--config", "configs/hopper_paper.yaml", *smaller, "--out", "run").succeeded()
    result = report("run")
    assert (result["recommended"]["estimator"], result["verdicts"]["ris"]) == (
        "dynamics",
        "unreliable",
    )
    assert result["verdict"] != "ok"


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_run_that_is_stopped_fails_and_resumes_to_the_same_result(ris, number):
    flags = "--env singlepath --model.hidden_layers 1 --data.batch_size 64 --trainer.max_steps 1500"
    process = subprocess.Popen(
        [*RIS, "train", *flags.split(), "--out", "killed"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(Path("killed/checkpoints/last.ckpt").exists, process)
    process.send_signal(number)
    advised = b"ris train --ckpt_path killed/checkpoints/last.ckpt" in process.communicate()[1]
    assert (process.returncode, advised) == (128 + number, number == signal.SIGINT)
    assert not Path("killed/report.json").exists()

    ris("train", "--ckpt_path", "killed/checkpoints/last.ckpt").succeeded()
    ris("train", *flags.split(), "--out", "whole").succeeded()
    assert report("killed") == report("whole")
    killed, whole = (
        pl.read_csv(f"{n}/trace.csv").drop("nll/minibatch") for n in ("killed", "whole")
    )
    assert killed.equals(whole)


@pytest.mark.slow
def test_a_finished_run_goes_on_in_a_new_folder_and_only_on_its_own_data(ris):
    ris("train", *QUICK, "--out", "first").succeeded()
    before, resume = report("first"), ("train", "--ckpt_path", "first/checkpoints/last.ckpt")
    ris(*resume, "--trainer.max_steps", 100).succeeded()
    assert report("first") == before
    assert pl.read_csv("runs/singlepath-1/trace.csv")["step"].to_list() == [0, 25, 50, 60, 75, 100]
    ris(*resume, "--seed_everything", 1).refused("other episodes")
    ris(*resume, "--model.hidden_layers", 1).refused("another head")
    ris("train", "--ckpt_path", "first/checkpoints/val_nll.ckpt").refused("Use last.ckpt")


@pytest.mark.parametrize("file", ["last.ckpt", "events.out.tfevents"])
def test_a_full_disk_gets_one_line_that_names_the_file(ris, monkeypatch, file):
    owner, method = (Path, "write_bytes") if file == "last.ckpt" else (LocalFileSystem, "append")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(owner, method, full)
    ris("train", *QUICK, "--out", "run").refused(file, "No space left")


@pytest.mark.slow
def test_train_takes_a_value_model_and_a_time_limit_for_a_log(ris):
    ris("collect", "--env", "singlepath", "--episodes", 30, "--out", "log.csv").succeeded()
    ris("train", "log.csv", "--horizon", 2).refused("--horizon is 2, but")
    ris("train", *QUICK, "--q-fit", "none", "--out", "run").succeeded()
    assert "wdr" not in report("run")["estimates"]["ris"]


@pytest.mark.slow
def test_resuming_applies_a_new_rate_and_penalty(ris):
    ris("train", *QUICK, "--out", "first").succeeded()
    flags = "--trainer.max_steps 70 --model.learning_rate 0.5 --model.l2 2000 --out more"
    ris("train", "--ckpt_path", "first/checkpoints/last.ckpt", *flags.split()).succeeded()
    (state,) = torch.load("more/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert (state["param_groups"][0]["lr"], state["param_groups"][0]["weight_decay"]) == (0.5, 1)


@pytest.mark.slow
def test_a_saved_config_repeats_the_run_and_a_seed_changes_it(ris):
    ris("train", *QUICK, "--seed_everything", 3, "--gamma", 0.9, "--out", "a").succeeded()
    assert yaml.safe_load(Path("a/config.yaml").read_text())["format"] == 1
    ris("train", "--config", "a/config.yaml", "--out", "b").succeeded()
    ris("train", "--config", "a/config.yaml", "--seed_everything", 4, "--out", "c").succeeded()
    assert report("a") == report("b") != report("c")


def test_a_section_may_come_from_a_file(ris):
    Path("model.yaml").write_text("hidden_units: 7")
    done = ris("train", *QUICK, "--model", "model.yaml", "--print_config").succeeded()
    assert yaml.safe_load(done.out)["model"]["hidden_units"] == 7


@pytest.mark.slow
def test_a_printed_config_can_be_run(ris):
    Path("printed.yaml").write_text(ris("train", *QUICK, "--print_config").succeeded().out)
    ris("train", "--config", "printed.yaml").succeeded()
    assert pl.read_csv("runs/singlepath-1/trace.csv")["step"].max() == 60


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_has_a_config_that_takes_an_architecture(ris, name):
    files = "--config", f"configs/{name}.yaml", "--config", "configs/layers_3.yaml"
    config = yaml.safe_load(ris("train", *files, "--print_config").succeeded().out)
    assert (config["env"], config["model"]["hidden_layers"]) == (name, 3)


def test_a_log_takes_the_place_of_an_environment(ris):
    ris("collect", "--env", "singlepath", "--episodes", 60, "--out", "log.csv").succeeded()
    Path("log.csv").write_text(Path("log.csv").read_text().replace("reward", "gain"))
    ris("train", "log.csv", "--reward", "gain", "--trainer.max_steps", 50).succeeded()
    result, columns = report("runs/log-1"), pl.read_csv("runs/log-1/trace.csv").columns
    assert (result["episodes"], result["truth"]) == (60, None)
    assert "nll/val" in columns and "ris/estimate" in columns and "ris/mse" not in columns


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2024", "no", "1e3", "[gain]", "gain: total"])
def test_a_column_name_that_looks_like_yaml_stays_a_name(ris, name):
    ris("collect", "--env", "singlepath", "--episodes", 20, "--out", "log.csv").succeeded()
    Path("log.csv").write_text(Path("log.csv").read_text().replace("reward", name))
    ris("train", "log.csv", "--reward", name, "--trainer.max_steps", 5, "--out", "a").succeeded()
    ris("train", "--config", "a/config.yaml", "--out", "b").succeeded()
    evaluated = ris("evaluate", "log.csv", "--reward", name, "--json").json()
    assert report("a")["recommended"] == report("b")["recommended"] == evaluated["recommended"]


@pytest.mark.slow
def test_a_log_ends_with_the_estimates_and_intervals_that_evaluate_gives(ris):
    examples = ROOT / "docs/examples"
    columns = "--episode customer --step week --state segment --action offer --reward profit"
    given = examples / "offers.csv", *columns.split(), "--target", examples / "new_plan.csv"
    ris("train", *given, "--trainer.max_steps", 50, "--out", "run").succeeded()
    trained, evaluated = report("run"), ris("evaluate", *given, "--json").json()
    assert trained["estimates"]["ris"] == evaluated["estimates"]["ris"]
    assert trained["recommended"] == evaluated["recommended"]
    # Log-probabilities in the wrong order would scatter the network's weights.
    network, counts = (trained["diagnostics"][w]["ess"] for w in ("ris_val_nll", "ris"))
    assert network == pytest.approx(counts, rel=0.2)


def test_the_help_has_all_our_settings_and_few_of_the_trainers(ris):
    listed = set(re.findall(r"^  --([\w.-]+)", ris("train", "--help").out, re.MULTILINE))
    config = yaml.safe_load(ris("train", *QUICK, "--print_config").out)
    ours = {f"{section}.{key}" for section in ("model", "data", "ris") for key in config[section]}
    trainers = {f"trainer.{name}" for name in ("accelerator", "devices", "max_steps", "max_epochs")}
    helps = {f"{name}.help" for name in ("model.body", "optimizer", "lr_scheduler")}
    assert {name for name in listed if "." in name} == ours | trainers | helps
    assert "gradient_clip_val" in config["trainer"]


@pytest.mark.slow
def test_epochs_take_the_place_of_the_presets_limit_on_steps(ris):
    command = "train", "--env", "singlepath", "--data.batch_size", 100, "--ris.every", 500
    Path("epochs.yaml").write_text("trainer: {max_epochs: 3}")
    for flags in (("--trainer.max_epochs", 3), ("--config", "epochs.yaml")):
        config = yaml.safe_load(ris(*command, *flags, "--print_config").succeeded().out)
        assert config["trainer"]["max_steps"] == -1
    ris(*command, *flags, "--trainer.val_check_interval", 0.5, "--out", "run").succeeded()
    assert pl.read_csv("run/trace.csv")["step"].to_list() == [0, 60]
    validated = EventAccumulator("run").Reload().Scalars("nll/val")
    assert [event.step for event in validated] == list(range(0, 61, 10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "rate", "has_momentum"),
    [
        ("--optimizer SGD --optimizer.lr 0.5 --optimizer.momentum 0.9", 0.5, True),
        (
            "--lr_scheduler StepLR --lr_scheduler.step_size 50 --model.learning_rate 0.1",
            0.01,
            False,
        ),
        (
            "--optimizer AdamW --lr_scheduler ReduceLROnPlateau --lr_scheduler.monitor nll/val",
            1e-3,
            False,
        ),
    ],
)
def test_torchs_optimizers_and_schedulers_need_no_trust(ris, flags, rate, has_momentum):
    ris("train", *QUICK, *flags.split(), "--out", "a").succeeded()
    (state,) = torch.load("a/checkpoints/last.ckpt", weights_only=True)["optimizer_states"]
    assert state["param_groups"][0]["lr"] == pytest.approx(rate)
    assert ("momentum" in state["param_groups"][0]) == has_momentum
    ris("train", "--config", "a/config.yaml", "--trainer.max_steps", 30, "--out", "b").succeeded()
    ris("train", "--ckpt_path", "b/checkpoints/last.ckpt", *QUICK, "--out", "c").succeeded()
    assert pl.read_csv("a/trace.csv")["nll/val"][-1] == pl.read_csv("c/trace.csv")["nll/val"][-1]


@pytest.mark.slow
def test_a_fit_in_epochs_validates_after_each_and_can_go_on_in_steps(ris):
    command = "train", "--env", "singlepath", "--data.batch_size", 500, "--trainer.max_epochs", 3
    keeper = "--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.monitor=nll/val"
    keeper += "--trainer.callbacks.save_top_k=-1", "--trainer.callbacks.dirpath=kept"
    ris(*command, *keeper, "--out", "a").succeeded()
    assert len(list(Path("kept").iterdir())) == 3
    more = "train", "--ckpt_path", "a/checkpoints/last.ckpt", "--trainer.max_steps", 20
    ris(*more, "--out", "b").succeeded()
    assert pl.read_csv("b/trace.csv")["step"].max() == 20
    ris(*more, "--optimizer", "SGD").refused("another optimizer")


@pytest.mark.slow
def test_another_of_torchs_optimizers_cannot_resume_a_fit(ris):
    ris("train", *QUICK, "--optimizer", "SGD", "--out", "a").succeeded()
    more = "--ckpt_path", "a/checkpoints/last.ckpt", "--trainer.max_steps", 200
    ris("train", *more, "--optimizer", "Adam").refused("another optimizer")


@pytest.mark.slow
def test_a_profilers_report_is_not_hushed_with_lightnings_banners():
    command = [*RIS, "train", *QUICK, "--trainer.profiler", "simple"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Profiler Report" in done.stderr and "GPU available" not in done.stderr


@pytest.mark.slow
def test_lightnings_own_callbacks_can_watch_our_metrics(ris):
    stopper = {"monitor": "nll/val", "mode": "max", "patience": 1}
    callback = {"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": stopper}
    Path("stop.yaml").write_text(yaml.safe_dump({"trainer": {"callbacks": [callback]}}))
    ris("train", "--env", "singlepath", "--config", "stop.yaml", "--out", "run").succeeded()
    assert pl.read_csv("run/trace.csv")["step"].max() == 50


@pytest.mark.parametrize(
    "text",
    [
        "trainer: {callbacks: [{class_path: marker.Callback}]}",
        "trainer: {logger: marker.Logger}",
        "trainer.profiler: marker.Profiler",
        "trust: true",
        "optimizer: marker.Optimizer",
        "lr_scheduler: {class_path: marker.Scheduler}",
        "reward: '{class_path: marker.Column}'",
        r"""reward: '{"class\x5fpath": marker.Column}'""",
        "trainer: {default_root_dir: '{class_path: marker.Folder}'}",
        "env: marker:Anything-v0",
    ],
)
def test_a_config_imports_nothing_unless_it_is_trusted(ris, monkeypatch, text):
    Path("marker.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    Path("theirs.yaml").write_text(text)
    for flags in (("--config", "theirs.yaml"), ("--config=theirs.yaml",), ("-ctheirs.yaml",)):
        ris("train", *QUICK, *flags).refused("--trust")
    Path("section.yaml").write_text("{class_path: marker.Logger}")
    for flags in (("--trainer.logger", "section.yaml"), ("--trainer=section.yaml",)):
        ris("train", *QUICK, *flags).refused("--trust")
    assert not Path("imported").exists()
