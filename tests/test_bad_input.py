"""Bad input exits with 2 and one message that names the cause."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ris_lightning import BehaviorModule, EpisodesDataModule, evaluate, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.files import atomic_path
from ris_lightning.logs import table
from ris_lightning.logs.writing import SUFFIXES, write_log
from support import ROOT

LOG = """episode,step,state,action,reward,target_prob,behavior_prob
a,0,x,up,1.5,0.2,0.5
a,1,y,down,2.5,0.8,0.6
b,0,x,down,3.5,0.7,0.4
"""
FAULTS = {
    "empty cell": ("2.5", "", "line 3, column 'reward'", "empty"),
    "NaN": ("2.5", "NaN", "line 3, column 'reward'", "not a finite"),
    "infinity": ("3.5", "inf", "line 4, column 'reward'", "not a finite"),
    "text for a number": ("2.5", "lots", "line 3", "'lots' is not a number"),
    "NaN for a label": ("y", "nan", "line 3, column 'state'", "missing value"),
    "duplicate step": ("a,1", "a,0", "line 3", "duplicate step 0 in episode 'a'"),
    "missing step": ("a,1", "a,2", "line 3", "step 1 of episode 'a' is missing"),
    "missing first step": ("b,0", "b,1", "line 4", "step 0 of episode 'b' is missing"),
    "behavior probability 0": ("0.6", "0", "line 3, column 'behavior_prob'", "cannot be 0"),
    "probability above 1": ("0.8", "1.2", "line 3, column 'target_prob'", "outside [0, 1]"),
    "probabilities as logarithms": ("target_prob", "target_logp", "line 2", "use --target-prob"),
    "near column name": ("reward", "rewards", "no column 'reward'", "Did you mean 'rewards'"),
    "no episode column": ("episode", "user", "--episode", "--one-step"),
    "no target": ("target_prob", "pi", "no target policy", "--target-prob"),
    "repeated column": ("behavior_prob", "Reward", "more than one column named 'reward'"),
    "cut off": (",0.7,0.4\n", "", "line 4", "cut off"),
    "extra cell": ("2.5", "2,5", "line 3", "8 cell(s)"),
    "text below the table": ("0.4\n", "0.4\n```\n", "line 5", "'```', is no data"),
    "NUL": ("up", "up\0", "NUL bytes"),
    "ambiguous number": ("2.5", "-", "line 3", "not a number"),
    "only a header": (LOG[LOG.index("\n") :], "\n", "no rows"),
    "nothing": (LOG, "", "is empty"),
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_faulty_log(ris, fault):
    old, new, *phrases = fault
    Path("log.csv").write_text(LOG.replace(old, new))
    ris("evaluate", "log.csv").refused(*phrases)


def test_a_short_row_is_not_hidden_by_a_long_one(ris):
    Path("log.csv").write_text(LOG.replace(",0.6", "").rstrip() + ",")
    ris("evaluate", "log.csv").refused("line 3: 6 cell(s)")


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ('[\n{"action": 1},\n]', "Remove the comma"),
        ('{"action": 1}\n{"action": 1,}', "line 2: not valid JSON. Remove the comma"),
        ('// steps\n{"action": 1}', "line 1: not valid JSON (Expecting value) at '// steps'"),
    ],
)
def test_faulty_json(ris, text, phrase):
    Path("log.json").write_text(text)
    ris("evaluate", "log.json").refused(phrase)


def test_logarithms_in_a_probability_column_get_a_hint(ris):
    Path("log.csv").write_text(LOG.replace(",0.", ",-0."))
    ris("evaluate", "log.csv").refused("line 2", "looks like logarithms: use --target-logp")


@pytest.mark.parametrize("delimiter", ";\t")
def test_a_number_that_could_mean_two_things(ris, delimiter):
    text = "episode;action;reward;target_prob\n0;1;1.250;0,5\n1;0;2;0,5\n"
    Path("log.csv").write_text(text.replace(";", delimiter))
    ris("evaluate", "log.csv").refused("line 2", "'1.250' could be a decimal")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_that_is_cut_off(ris, suffix):
    path = Path(f"log{suffix}")
    write_log(make_task("singlepath").collect(20, seed=0), path)
    path.write_bytes(path.read_bytes()[:-30])
    ris("evaluate", path).refused(path.name, "cut off")


def test_pickles_in_an_npz_are_not_opened(ris):
    np.savez("log.npz", episode=np.array([{}], dtype=object))
    ris("evaluate", "log.npz").refused("'episode' holds pickled objects")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--gamma 1.5", "--gamma must be between 0 and 1"),
        ("--gamma nan", "--gamma must be between 0 and 1"),
        ("--history 1000000", "--history must be between 0 and 10,000"),
        ("--resamples -1", "--resamples"),
        ("--fit anchored", "starts from a policy"),
        ("--fit forest", "invalid choice"),
        ("--q-fit mlp", "--target"),
        ("--reward gain", "no column 'gain'"),
        ("--target absent.zip", "absent.zip does not exist"),
        ("--target-epsilon 0.1", "need a policy file"),
        ("--out .", "already in use"),
        ("--histor 1", "unrecognized"),
    ],
)
def test_a_faulty_flag(ris, flags, phrase):
    Path("log.csv").write_text(LOG)
    ris("evaluate", "log.csv", *flags.split()).refused(phrase)


def test_a_log_past_the_limit_is_refused_before_it_is_read(ris, monkeypatch):
    write_log(make_task("singlepath").collect(20, seed=0), Path("log.parquet"))
    monkeypatch.setattr(table, "MOST_ROWS", 99)
    monkeypatch.setattr(pl.LazyFrame, "collect", _counting_only(pl.LazyFrame.collect))
    ris("evaluate", "log.parquet").refused("has 100 rows, and the limit is 99")


def _counting_only(collect):
    def guarded(frame, **options):
        assert frame.collect_schema().names() == ["len"]
        return collect(frame, **options)

    return guarded


@pytest.mark.parametrize(
    ("rows", "phrase"),
    [
        ("x,up,0.5\nx,down,0.4\ny,down,1", "state 'x' sum to 0.9"),
        ("x,up,0.5\nx,up,0.5\ny,down,1", "listed twice"),
        ("x,up,0.5\nx,down,0.5", "state 'y', which the policy table lacks"),
        ("x,up,0\nx,down,1\ny,down,1", "gives probability 0 to the action at step 0"),
    ],
)
def test_a_faulty_policy_table(ris, rows, phrase):
    Path("log.csv").write_text(LOG)
    Path("policy.csv").write_text(f"state,action,prob\n{rows}\n")
    ris("evaluate", "log.csv", "--behavior", "policy.csv").refused(phrase)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-9] + b"\7" * 9, lambda b: b""])
def test_a_damaged_policy_file(ris, damage):
    whole = (ROOT / "checkpoints/hopper/update_21.safetensors").read_bytes()
    Path("policy.safetensors").write_bytes(damage(whole))
    done = ris("train", "--env", "hopper", "--target", "policy.safetensors")
    done.refused("policy.safetensors is damaged")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("command", "phrase"),
    [
        ("trian", "Did you mean 'train'"),
        ("evaluate absent.csv", "absent.csv does not exist"),
        ("evaluate .", "not a Minari dataset"),
        ("collect --env CartPole-v1", "both --behavior and --target"),
        ("collect --env lds --out log.xlsx", "must end in"),
        ("collect --env lds --episodes 0", "episodes must be between"),
        ("collect --env gridworld --noise 1", "Only lds"),
        ("reproduce hopper", "invalid choice"),
        ("reproduce lds --sizes 10,x", "whole numbers"),
        ("reproduce lds --trials 0", "--trials"),
        ("sweep --env lds --model.hidden_layers 1", "takes --hidden-layers"),
        ("sweep --env lds --hidden-layers 1 --model.head linear", "no hidden layers"),
        ("sweep", "needs --env"),
        ("train", "--env hopper"),
        ("train log.csv --horizon 0", "--horizon must be"),
        ("train --env lds --q-fit guess", "--q-fit is one of"),
        ("train log.csv --noise 2", "--noise applies only to --env"),
        ("train log.csv --data.episodes 20", "--data.episodes applies only"),
        ("train log.csv --data.validation_episodes 2", "--data.validation_episodes applies only"),
        ("train log.csv --data.truth_episodes 20", "--data.truth_episodes applies only"),
        ("train --env gridworld --target-prob p", "--target-prob applies only to a log"),
        ("train --gamma 0.9 log.csv", "A log goes first"),
        ("train --env gridworld --seed 3", "Did you mean --seed_everything"),
        ("train --env singlepath --optimizer SGD --optimizer.lr -1", "SGD cannot be made"),
        ("train --env singlepath --trainer.limit_train_batches 0.5", "--trainer settings"),
        ("train --env singlepath --trainer.limit_train_batches 0", "no training step"),
        ("train --env hoper", "Did you mean 'hopper'"),
        ("train --env lds --model.head tabular --data.truth_episodes 2", "Counts need"),
        ("train --env gridworld --model.hiden_units 3", "hiden_units"),
        ("train --env gridworld --model.hidden_units 0", "hidden_units must be"),
        ("train --env gridworld --trainer.max_steps -1", "--trainer.max_steps"),
        ("train --env gridworld --trainer.accelerator abacus", "--trainer settings"),
        ("train --env gridworld --seed_everything -1", "seed_everything"),
        ("train --config absent.yaml", "absent.yaml does not exist"),
        ("train --env gridworld --ckpt_path absent.ckpt", "absent.ckpt does not exist"),
    ],
)
def test_a_faulty_command_leaves_nothing_behind(ris, command, phrase):
    ris(*command.split()).refused(phrase)
    assert not [path for path in Path().rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda log: evaluate(log, gamma="0.9"), "must be a number, not '0.9'"),
        (lambda log: evaluate(log, history=1.5), "must be an integer, not 1.5"),
        (lambda log: evaluate(log, seed=None), "must be an integer, not None"),
        (lambda log: evaluate(log, np.full((2, 2), 0.5)), "A policy is a file"),
        (lambda log: read_log(log, state=0), "Column names are text"),
        (lambda log: read_log(log, reward=["reward"]), "Column names are text"),
        (lambda log: EpisodesDataModule("lds", log=log), "not both"),
        (lambda _: BehaviorModule(hidden_layers=1.5), "must be an integer"),
    ],
)
def test_a_value_of_the_wrong_type_in_python(call, phrase):
    with pytest.raises(ValueError, match=phrase):
        call(pl.read_csv(LOG.encode()))


def test_an_occupied_out_is_left_as_it_was(ris):
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("keep")
    for command in ("train --env gridworld", "reproduce bandit", "sweep --env gridworld"):
        ris(*command.split(), "--out", "mine").refused("--out mine is already in use")
    assert [path.name for path in Path("mine").iterdir()] == ["notes.txt"]


def test_users_text_cannot_steer_the_terminal(ris):
    Path("log.csv").write_text(LOG.replace("reward", "\x1b[2J[red]gain"))
    done = ris("evaluate", "log.csv")
    done.refused("[red]gain")
    assert "\x1b" not in done.err


def test_a_write_that_fails_leaves_the_old_file():
    path = Path("result.txt")
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(Path().iterdir()) == [path]
