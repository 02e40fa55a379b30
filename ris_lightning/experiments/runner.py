"""The trial runner: parallel, resumable, and seeded by the trial's number alone."""

import json
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple, get_args, get_origin

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from ris_lightning.arrays import derive_seed
from ris_lightning.cluster import connected
from ris_lightning.errors import InputError, first_line, require, require_between
from ris_lightning.experiments.cluster_trials import Outcome, cluster_outcomes
from ris_lightning.files import read_json, require_free, strict_json, write_json, write_text
from ris_lightning.progress import hushed, notice, progress_bar

FORMAT = 1  # of the whole folder: settings.json, trials/ and the tables
MOST_TRIALS = 100_000
POOL_RESTARTS = 3
# The saved settings that a run builds on. The others are only compared with its own.
READ_SETTINGS: dict[str, tuple[Any, str]] = {
    "trials": (int, "a whole number"),
    "hidden_layers": (list[int | None], "a list of whole numbers"),
    "grid": (dict[str, list[str]] | None, "an object with a list of strings for each key"),
    "other_data": (dict, "an object"),
}

Result = dict[str, Any]  # JSON can hold it
Trial = Callable[[int], Result]  # from a seed
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Plan:
    folder: Path
    trials: int
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require_between("--trials", self.trials, 1, MOST_TRIALS)
        require_between("--seed", self.seed, 0, 2**32 - 1)
        require_between("--workers", 1 if self.workers is None else self.workers, 1, 4096)


@dataclass(frozen=True)
class Results:
    finished: dict[int, dict[str, Any]]
    failed: dict[int, str]

    def __str__(self) -> str:
        done = len(self.finished)
        noun = "trial" if done == 1 else "trials"
        return f"{done} {noun} finished and {len(self.failed)} failed."


class Extension(NamedTuple):
    """Lets a run add to each trial that its folder holds. By default, there is nothing to add."""

    keys: tuple[str, ...] = ()  # of the settings, which may then differ
    is_whole: Callable[[Result], bool] = lambda result: True
    joined: Callable[[Result, Result], Result] = lambda earlier, added: added


NO_EXTENSION = Extension()


def attempt(trial: Trial, seed: int, number: int) -> Outcome:
    """Run one trial on one thread, so that its rounding is the same wherever it runs."""
    with _one_at_a_time, threadpool_limits(1), hushed():  # torch's generator is shared by threads
        try:
            return Outcome(number, trial(derive_seed(seed, number)), None)
        except InputError as error:
            return Outcome(number, None, str(error))
        except Exception:
            return Outcome(number, None, traceback.format_exc())


def saved_settings(folder: Path) -> dict[str, Any]:
    path = folder / "settings.json"
    saved = read_json(path, FORMAT) if path.is_file() else {}
    for key, (kind, wording) in READ_SETTINGS.items():
        require(
            key not in saved or _is_of(saved[key], kind),
            f"{path} is damaged: {key} must be {wording}. Restore it, or choose another folder.",
        )
    return saved


def _is_of(value: Any, kind: Any) -> bool:
    """Whether a value from JSON has a type such as dict[str, list[int | None]]."""
    outer, inner = get_origin(kind), get_args(kind)
    if outer is None:
        return type(value) is kind  # to isinstance, True is an int
    if outer is UnionType:
        return any(_is_of(value, each) for each in inner)
    if type(value) is not outer:
        return False
    return all(_is_of(item, inner[-1]) for item in (value.values() if outer is dict else value))


def check_folder(plan: Plan, settings: dict[str, Any], free: Iterable[str] = ()) -> dict[str, Any]:
    """Refuse a folder that holds anything but an earlier start of this run, or fewer trials."""
    wanted = {"format": FORMAT, "trials": plan.trials, "seed": plan.seed, **settings}
    wanted = json.loads(strict_json(wanted))
    if not (found := saved_settings(plan.folder)):
        require_free(plan.folder)
        return wanted
    may_differ = {*free, "trials"} if plan.trials >= found.get("trials", 0) else set(free)
    # A switch that is off, and that the folder does not know of, came with a later release.
    changes = [
        f"{key} was {found.get(key)} and is now {wanted.get(key)}"
        for key in sorted((found.keys() | wanted.keys()) - may_differ)
        if found.get(key) != wanted.get(key) and (key in found or wanted[key] is not False)
    ]
    require(
        not changes,
        f"--out {plan.folder} holds a run with other settings: {'; '.join(changes[:3])}. "
        "Use the same settings to carry on, or choose another folder.",
    )
    return wanted


def run_trials(
    trial: Trial,
    plan: Plan,
    settings: dict[str, Any],
    label: str,
    extension: Extension = NO_EXTENSION,
) -> Results:
    """Run the trials that the folder lacks, saving each as it ends. Failed ones are tried again."""
    wanted = check_folder(plan, settings, extension.keys)
    saved = saved_trials(plan)
    finished = {number: result for number, result in saved.items() if extension.is_whole(result)}
    waiting = [number for number in range(plan.trials) if number not in finished]
    if finished:
        notice(f"{len(finished)} of {plan.trials} trials are already in {plan.folder}.")
    failed: dict[int, str] = {}
    job = partial(attempt, trial, plan.seed)
    with connected(plan.scheduler if waiting else None) as client:
        write_json(plan.folder / "settings.json", wanted)
        outcomes = cluster_outcomes(client, job, waiting) if client else _local(job, waiting, plan)
        with progress_bar(label, plan.trials, len(finished)) as advance:
            for number, result, error in outcomes:
                if result is None:
                    failed[number] = error or "no result"
                else:
                    if number in saved:
                        result = extension.joined(saved[number], result)
                    # Python's own JSON: an estimate that overflowed must come back as infinity.
                    text = json.dumps(result)
                    write_text(_path(plan, number), text)
                    finished[number] = json.loads(text)
                advance(1)
    _record_failures(plan, failed)
    return Results(dict(sorted(finished.items())), dict(sorted(failed.items())))


def _path(plan: Plan, number: int) -> Path:
    return plan.folder / "trials" / f"{number:06d}.json"


def saved_trials(plan: Plan) -> dict[int, dict[str, Any]]:
    saved = {}
    for number in range(plan.trials):
        if (path := _path(plan, number)).is_file():
            try:
                result = json.loads(path.read_text(encoding="utf-8"))
                require(isinstance(result, dict), "it holds no object")
                saved[number] = result
            except ValueError as error:
                notice(f"{path} is damaged ({first_line(error)}), so that trial runs again.")
    return saved


def _local(job: Callable[[int], Outcome], numbers: list[int], plan: Plan) -> Iterator[Outcome]:
    # joblib replaces a worker whose memory has grown, as loading torch makes it. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    waiting = dict.fromkeys(numbers)
    for _ in range(1 + POOL_RESTARTS):
        if not waiting:
            return
        jobs = min(effective_n_jobs(plan.workers or -1), len(waiting))
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        try:
            for outcome in pool(map(delayed(job), list(waiting))):
                del waiting[outcome.number]
                yield outcome
        except BrokenProcessPool:
            notice("A worker died. Its trials run again.")
    yield from (Outcome(number, None, "The workers kept dying.") for number in waiting)


def _record_failures(plan: Plan, failed: dict[int, str]) -> None:
    path = plan.folder / "failures.json"
    if not failed:
        path.unlink(missing_ok=True)
        return
    write_json(path, {"format": FORMAT, "failures": dict(sorted(failed.items()))})
    reason = failed[min(failed)].strip().splitlines()[-1]
    notice(
        f"{len(failed)} of {plan.trials} trials failed; trial {min(failed)} with: {reason}\n"
        f"They are listed in {path}. Run the same command to try them again."
    )
