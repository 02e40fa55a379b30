"""Several targets on one log, and the page that shows them."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ris_lightning import compare, evaluate, read_log
from ris_lightning.estimators.multiplicity import simultaneous_level
from ris_lightning.evaluation import context
from studies.rivals import no_effects, tabular
from support import RIS, ROOT, Page, assert_same_numbers

OFFERS = "--episode customer --step week --state segment --action offer --reward profit"
HOSTILE = '<script>alert(1)</script> $x^2$ & "q"'


@pytest.fixture(scope="module")
def domain():
    return tabular()


def test_each_report_is_what_evaluate_gives_and_the_fit_is_made_once(domain, monkeypatch):
    log, fits, select_plain = domain.log(0), [], context.select_plain
    monkeypatch.setattr(context, "select_plain", lambda *a: fits.append(a) or select_plain(*a))
    found = compare(log, domain.targets)
    assert len(fits) == 1 and len(found.differences) == 6
    for name, target in domain.targets.items():
        assert_same_numbers(found.targets[name].to_dict(), evaluate(log, target).to_dict())
    values = [found.targets[name].recommended.value for name in found.ranking]
    assert values == sorted(values, reverse=True) == found.to_frame()["value"].to_list()


def test_twins_cannot_be_told_apart(domain):
    found = compare(domain.log(0), {"one": domain.targets["A"], "other": domain.targets["A"]})
    assert found.could_be_best == ["one", "other"]
    assert (found.differences[0].low, found.differences[0].high) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.slow
def test_the_best_of_twenty_useless_targets_is_seldom_called_better():
    domain = no_effects()["states"]
    found = [compare(domain.log(seed), domain.targets) for seed in range(30)]
    lucky = [each for each in found if each.targets[each.ranking[0]].decision == "better"]
    assert len(lucky) >= 6 and sum(each.best.decision == "better" for each in found) <= 2
    doubted = next(each for each in lucky if each.best.decision == "unclear")
    for text in (" ".join(str(doubted).split()), Page(doubted.to_html()).text):
        assert "It is unclear whether it is better" in text and "picked from 20" in text


def test_the_level_is_sidaks_for_unrelated_targets_and_the_usual_one_for_twins():
    assert simultaneous_level(list(np.eye(10))) == pytest.approx(0.95**0.1, abs=5e-4)
    assert simultaneous_level([np.arange(5.0)] * 10) == pytest.approx(0.95, abs=3e-3)


def test_a_clear_winner_is_still_better_and_a_lone_target_keeps_its_interval():
    table = {"action": np.arange(400) % 2, "reward": np.arange(400) % 2 + np.arange(400) % 7 / 7}
    log = read_log(table, one_step=True)
    both = compare(log, {"none": np.zeros(400, int), "all": np.ones(400, int)})
    assert (both.best.target, both.best.decision) == ("all", "better")
    assert compare(log, {"all": np.ones(400, int)}).best.lift == both.targets["all"].lift


def test_a_target_that_cannot_be_evaluated_is_never_first():
    action = 1 * (np.arange(400) < 2)
    table = {
        "episode": np.arange(400),
        "action": action,
        "reward": 100.0 * action + np.arange(400) % 3,
    }
    targets = {"rare": 1.0 * action, "usual": 1.0 - action, "short": np.ones(7)}
    found = compare(table, targets)
    assert found.targets["rare"].recommended.value > found.targets["usual"].recommended.value
    assert (found.ranking, found.could_be_best) == (["usual", "rare"], ["usual"])
    assert "400 rows" in found.failed["short"] and str(found).count("cannot be evaluated") == 2
    assert compare(table, {"rare": targets["rare"]}).ranking == []


@pytest.mark.slow
def test_the_command_takes_files_and_columns_together(ris):
    shutil.copy(ROOT / "docs/examples/new_plan.csv", "table.csv")
    log = pl.read_csv(ROOT / "docs/examples/offers.csv")
    log.with_columns(never=pl.lit("none"), half=0.5).write_csv("log.csv")
    flags = (
        "--target table.csv --target-prob new_plan --target-action never --target-probs none=half"
    )
    found = ris("compare", "log.csv", *f"{OFFERS} {flags} --json --out result".split()).json()
    assert set(found["ranking"]) == {"table", "new_plan", "never", "none=half"}
    assert found == json.loads(Path("result/comparison.json").read_text())
    alone = ris("evaluate", "log.csv", *f"{OFFERS} --target-action never --json".split()).json()
    assert found["targets"]["never"]["lift"] == pytest.approx(alone["lift"])
    assert "--target-action never" in Page(Path("result/report.html").read_text("utf-8")).text
    ris("compare", "log.csv", *OFFERS.split()).refused("Give the targets")
    ris("compare", "log.csv", *["--target-action", "never"] * 2).refused("given twice")


def test_the_page_holds_every_part_and_users_text_stays_text():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=500)
    table = {HOSTILE: rng.normal(size=500), "action": action, "reward": action + rng.random(500)}
    log = read_log(table, one_step=True, obs=[HOSTILE])
    report = evaluate(log, 1.0 * action, gamma=0.5)
    for html in (report.to_html(), compare(log, {HOSTILE: 1.0 * action}, gamma=0.5)._repr_html_()):
        page = Page(html)
        assert HOSTILE in page.text and "script" not in page.tags and not re.search("https?:", html)
        assert len(page.sources) == 3 and all(s.startswith("data:image/svg") for s in page.sources)
        for part in (
            "is better",
            "recommended",
            "Balance by feature",
            "Hidden causes",
            "gamma=0.5",
        ):
            assert part in page.text
        assert all(check["text"] in page.text for check in report.checks)
    assert report.to_frame().filter("recommended")["value"].to_list() == [report.recommended.value]


@pytest.mark.slow
def test_a_terminal_that_cannot_show_a_name_still_gets_the_report():
    table = {"action": [0, 1] * 50, "reward": np.arange(100) % 7, "新": 0.5}
    pl.DataFrame(table).write_csv("log.csv")
    command = [*RIS, "compare", "log.csv", "--one-step", "--target-prob", "新"]
    printed = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert b"\\u65b0" in printed


@pytest.mark.slow
@pytest.mark.parametrize("command", ["evaluate", "compare"])
def test_the_files_are_written_though_nobody_reads_the_output(command):
    pl.DataFrame({"action": [0, 1] * 50, "reward": np.arange(100) % 7, "p": 0.5}).write_csv(
        "log.csv"
    )
    flags = "log.csv --one-step --target-prob p --out result"
    unbuffered = {**os.environ, "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(
        [*RIS, command, *flags.split()], stdout=subprocess.PIPE, env=unbuffered
    ) as run:
        run.stdout.close()
    assert Path("result/report.html").is_file()
