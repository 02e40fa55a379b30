"""`study.py all` reruns what is out of date, and nothing else."""

import importlib
import shlex
from functools import partial
from pathlib import Path

import pytest

import benchmark
import study
from benchmarks.measure import Row, check
from studies.commands import all as reruns
from studies.published import RUNS, Run
from support import ROOT

# Notes each call, fails while a file named "broken" exists, and prints its arguments.
COUNTING = """
import pathlib, sys
with open("calls", "a") as calls:
    print(sys.argv[1], file=calls)
print(*sys.argv[1:])
sys.exit(sys.argv[1] == "second" and pathlib.Path("broken").exists())
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    path = tmp_path / "scripts/studies/count.py"
    path.parent.mkdir(parents=True)
    path.write_text(COUNTING)
    runs = [
        Run("pair", ("studies/count.py first WORK", "studies/count.py second WORK")),
        Run("public", ("studies/count.py public DATA/file.csv",)),
    ]
    monkeypatch.setattr(reruns, "ROOT", tmp_path)
    monkeypatch.setattr(reruns, "RUNS", runs)
    return path


def calls():
    return Path("calls").read_text().split()


def test_a_table_is_made_once_for_each_state_of_the_code(script):
    table = Path("docs/results/studies/pair.txt")
    assert [study.main(["all", "--only", "pair"]) for _ in range(2)] == [0, 0]
    assert calls() == ["first", "second"]
    before = table.read_text()
    Path("scripts/benchmarks").mkdir()
    Path("scripts/benchmarks/other.py").touch()
    assert study.main(["all", "--only", "pair"]) == 0 and len(calls()) == 2
    script.write_text(COUNTING + "\n")
    assert study.main(["all", "--list"]) == 0 and table.read_text() == before
    assert study.main(["all", "--only", "pair"]) == 0
    assert calls() == ["first", "second"] * 2
    assert table.read_text().split()[-1] != before.split()[-1]  # no trial is carried over


def test_a_failure_saves_no_table_and_the_rest_goes_on(script, capsys):
    for name in ("broken", "file.csv"):
        Path(name).touch()
    assert study.main(["all", "--data", "."]) == 1
    assert capsys.readouterr().out.split()[-4:] == ["pair", "failed", "public", "current"]
    assert not Path("docs/results/studies/pair.txt").exists()
    assert "second" in next(Path("runs/all").glob("*/pair.failed.txt")).read_text()
    Path("broken").unlink()
    assert study.main(["all", "--data", "."]) == 0
    assert calls() == ["first", "second", "public", "second"]


@pytest.mark.parametrize(("flags", "need"), [([], "--data"), (["--data", "x"], "x/file.csv")])
def test_missing_data_is_named(script, capsys, flags, need):
    assert study.main(["all", "--only", "public", *flags]) == 1
    assert f"needs {need}" in capsys.readouterr().out and not Path("calls").exists()


def test_an_edit_during_a_study_saves_no_table(script):
    script.write_text("open(__file__, 'a').write('#')")
    with pytest.raises(SystemExit, match="code changed"):
        study.main(["all"])
    assert not Path("docs").exists()


def test_a_failed_benchmark_keeps_the_other_rows(monkeypatch, capsys):
    def rows(agreed, scratch):
        yield Row(f"before {agreed}", 1, 2, "s", None, False)
        check(agreed, "two answers")

    groups = {str(agreed): partial(rows, agreed) for agreed in (False, True)}
    monkeypatch.setattr(benchmark, "groups", lambda scope_python: groups)
    assert benchmark.main([]) == 1
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("before False", "before True", "missing: False."))


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)
def test_no_published_study_resumes_the_trials_of_other_code(run):
    keeps_trials = run.folder == "studies" and run.name != "nhefs"
    assert run.commands[-1].endswith("--out WORK") == keeps_trials


class Parsed(Exception):
    pass


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)
def test_each_published_command_is_understood(run, monkeypatch):
    def parse_and_stop(parser, arguments=None):
        assert parser.parse_known_args(arguments)[1] == []
        raise Parsed

    monkeypatch.setattr("argparse.ArgumentParser.parse_args", parse_and_stop)
    script, *arguments = shlex.split(run.commands[-1])
    assert (ROOT / "scripts" / script).is_file()
    with pytest.raises(Parsed):
        importlib.import_module(script.removesuffix(".py")).main(arguments)
