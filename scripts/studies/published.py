"""The commands behind docs/results.md and docs/speed.md, headline figures first."""

from typing import NamedTuple


class Run(NamedTuple):
    """In a command, DATA is the folder of public data, WORK a folder of the run's own, and
    SCOPE_PYTHON the Python of an environment with SCOPE-RL."""

    name: str
    commands: tuple[str, ...]
    modules: tuple[str, ...] = ()  # that the package's own extras do not install
    folder: str = "studies"  # of `scripts`, whose code it runs


def _study(name: str, arguments: str, *modules: str) -> Run:
    return Run(name, (f"study.py {arguments} --out WORK",), modules)


def _benchmark(name: str, arguments: str) -> Run:
    return Run(f"speed-{name}", (f"benchmark.py --only {arguments}",), folder="benchmarks")


RUNS = (
    _study("worlds", "worlds --seed 1"),
    _study("peers", "peers --acic DATA/acic --ihdp DATA/ihdp", "doubleml"),
    _study("digits", "peers --digits 30"),
    Run("nhefs", ("study.py nhefs DATA/NHEFS.csv",)),
    _study("analysts", "analysts --trials 800 --seed 7"),
    _study("both-losses", "analysts --both-losses --trials 50 --seed 7"),
    _study("null-segments", "analysts --no-effects --trials 150 --seed 7"),
    _study("batches", "batches --seed 4"),
    _study("batches-against-whole", "battery invariances --seed 2 --trials 30 --only 'in batches'"),
    _study("verdicts", "verdicts"),
    *(
        _study(f"coverage-{env}", f"coverage {env} --trials 300 --episodes 1000")
        for env in ("gridworld", "singlepath", "lds")
    ),
    _study("decisions", "decisions"),
    _study("winners", "decisions --no-effects"),
    Run(
        "ranking",
        (
            "train_policies.py --env hopper --updates 15,17,19,20,21,23,25,27,30 --episodes 0 "
            "--out WORK/snapshots",
            "study.py decisions --snapshots WORK/snapshots/hopper --trials 5 --out WORK",
        ),
    ),
    _study("hopper", "accuracy hopper --trials 50"),
    _study("halfcheetah", "accuracy halfcheetah --trials 50"),
    _study("lds", "accuracy lds --trials 30"),
    _study("systems", "systems drawn"),
    _study("small-systems", "systems drawn --steps 5000 --against-steps 20000 --trials 15"),
    _study("named-systems", "systems named --trials 2"),
    _study("agents", "agents DATA/rl-trained-agents --trust", "Box2D", "mujoco"),
    _study("hopper-paper", "accuracy hopper_paper --trials 10"),
    _study("halfcheetah-paper", "accuracy halfcheetah_paper --trials 5"),
    _study("control", "horizons control --trials 2"),
    _study("discrete", "horizons discrete --trials 200"),
    _study("sepsis", "sparse DATA/icu_sepsis.npz --episodes 1000 --trials 50"),
    _study("large-sepsis", "sparse DATA/icu_sepsis.npz --episodes 10000 --trials 30"),
    _benchmark("evaluate", "startup scaling features actions compare"),
    _benchmark("training", "rollouts lightning main"),
    _benchmark("scope-rl", "estimators --scope-python SCOPE_PYTHON"),
    _benchmark("robots", "robots"),
    _benchmark("large", "large"),
)
