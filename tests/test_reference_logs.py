"""The reference logs that are laid out as people really keep them."""

import pytest

from ris_lightning import read_log
from support import values

A = 6.759295
OFFERS = "--episode customer --step week --state segment --action offer --reward profit"
OFFERS += " --target-prob new_plan"
TRIAL = "--state available --obs steps_before"
TREATED = "--action treated --reward score --target-action everyone"
ITEMS = "--action item_id --reward click --target-action best"
SHEETS = "dollars.csv", "joined.csv", "log.csv.xz", "log.csv.zip", "log.xlsx"
CASES = {
    "padded-episodes/log.csv": (A, "padding"),
    "padded-episodes/scored.csv": (A, "padding"),
    "rllib-reused-ids/log.json": (4.668016, "reuse an id"),
    "outcome-on-every-row/log.csv --outcome survived": (0.235929, ""),
    "outcome-on-every-row/log.csv --reward survived": (None, "--outcome"),
    "timestamps/newest_first.csv --step time": (A, ""),
    "timestamps/newest_first.csv": (None, "runs backwards"),
    "timestamps/years.csv --step year": (A, ""),
    "timestamps/gaps.csv --step bloc": (A, "gap"),
    "done-flags/log.csv": (A, ""),
    "done-flags/log.npz": (A, ""),
    "hdf5/log.hdf5": (A, ""),
    "many-files/parts": (A, ""),
    **{
        f"nested-json/log.{end} --obs features": (A, "") for end in ("jsonl", "jsonl.bz2", "dsjson")
    },
    "blank-cells/outcome_on_last_row.csv": (0.803226, "blank"),
    "blank-cells/final_observation_row.csv": (A, "final observations"),
    "blank-cells/covariate.csv --one-step --obs age": (2.167788, "65 blank"),
    "text-covariates/log.csv --one-step --obs age,region,job,plan": (1.971369, "dummy"),
    f"two-column-episode/log.csv --episode user,day {TRIAL}": (10.671445, ""),
    "rllib-partial/starts_mid_episode.json": (pytest.approx(6.76, abs=0.02), "dropped"),
    **{f"spreadsheets/{name} {OFFERS}": (69.624476, "") for name in SHEETS},
    "all-ones-propensity/log.csv": (A, "placeholder"),
    "all-ones-propensity/rllib_logp_zero.json": (A, "action_prob is used"),
    f"trial-false-unreliable/log.csv {TRIAL}": (10.466061, ""),
    "whole-number-doses/log.csv --one-step": (2.105995, "continuous"),
    f"top-coded/log.csv --one-step --obs visits {TREATED}": (3.426560, "dummy"),
    "action-as-object/log.jsonl --one-step": (1.506126, "keys are read as the action"),
    f"item-ids/log.csv --one-step --state member {ITEMS}": (0.816055, ""),
}


@pytest.mark.parametrize("command", CASES)
def test_a_log_gives_its_answer_and_says_what_was_done(ris, shared, command):
    (expected, phrase), (path, *flags) = CASES[command], command.split()
    featured = (
        ("--obs" in flags and "--state" not in flags)
        or path.endswith(("npz", "hdf5"))
        or "doses" in path
    )
    flags += "--fit", "linear" if featured else "counts", "--resamples", 0, "--json"
    done = ris("evaluate", shared / "cases/logs" / path, *flags)
    report = done.json()
    assert phrase in done.err and phrase in " ".join(report["method"]["notes"])
    if expected is None:
        assert report["verdict"] != "ok"
    else:
        expected = pytest.approx(expected, abs=2e-6) if isinstance(expected, float) else expected
        assert values(report, "ris")["wpdis"] == expected


def test_many_items(ris, shared):
    flags = "--one-step --obs age,job,area --action item --reward click --target-action top --json"
    report = ris("evaluate", shared / "cases/logs/many-items/log.csv", *flags.split()).json()
    found = report["recommended"]
    assert report["verdict"] == "ok" and found["low"] < 0.37 < found["high"]
    assert found["value"] == pytest.approx(0.37, abs=0.04)


def test_arrays_for_each_episode(shared):
    log = read_log(shared / "cases/logs/arrays-an-episode/log.h5")
    assert (len(log), log.steps, log.returns().mean()) == (20, 80, pytest.approx(6.38, abs=0.005))


def test_rays_own_output(ris, shared):
    pendulum, lake = (
        read_log(shared / f"cases/logs/rllib-current/{n}") for n in ("pendulum", "frozenlake")
    )
    assert (len(pendulum), pendulum.returns().mean()) == (4, pytest.approx(-1333.521702))
    assert (len(lake), lake.steps, lake.observations) == (121, 800, None)
    assert (lake.origin.endings == 2).sum() == 1
    ris("evaluate", shared / "cases/logs/done-flags/no_header.csv").refused("has no header")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("behavior-changes-by-step/log.csv", 3.14),
        ("behavior-repeats-last-action/log.csv", 4.15),
        (f"trial-false-unreliable/log.csv {TRIAL}", 10.46),
    ],
)
def test_the_default_fit_is_right_and_says_so(ris, shared, command, expected):
    path, *flags = command.split()
    report = ris("evaluate", shared / "cases/logs" / path, *flags, "--json").json()
    assert values(report, "ris")["wpdis"] == pytest.approx(expected, abs=0.02)
    assert report["recommended"]["low"] < expected < report["recommended"]["high"]
    assert report["verdict"] == "ok"


def test_five_clicks_get_a_caution_and_an_interval_that_is_possible(ris, shared):
    report = ris("evaluate", shared / "cases/logs/rare-clicks/log.csv", "--json").json()
    assert report["verdict"] == "caution"
    assert 0 <= report["recommended"]["low"] < report["recommended"]["high"] <= 1


@pytest.mark.parametrize(
    ("case", "flags", "expected"),
    [
        (
            "one-group-a-cell",
            "--one-step --state school --action small --target-action everyone --cluster classroom",
            52.397619,
        ),
        (
            "once-started",
            "--episode id --step month --state already_on --action on_drug --target-action never",
            3.810724,
        ),
        (
            "keep-logged-action",
            "--one-step --state risk --action treated --target-action rule",
            1.263886,
        ),
    ],
)
def test_clusters_unreached_states_and_copied_actions(ris, shared, case, flags, expected):
    path = shared / "cases/logs" / case / "log.csv"
    report = ris("evaluate", path, *flags.split(), "--reward", "score", "--json").json()
    assert report["estimates"]["ris"]["wpdis"]["value"] == pytest.approx(expected, abs=1e-6)
    assert report["recommended"]["value"] == pytest.approx(expected, abs=0.005)
    assert report["verdict"] == "ok"
    if case == "one-group-a-cell":
        assert report["recommended"]["high"] - expected == pytest.approx(1.1, abs=0.15)
