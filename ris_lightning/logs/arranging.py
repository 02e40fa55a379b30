"""Which rows make each episode, and in what order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import offsets_of
from ris_lightning.logs.cells import blanks, joint_codes, parse_numbers
from ris_lightning.logs.flags import Flags, is_copied, padded_width, padding
from ris_lightning.logs.table import Table
from ris_lightning.logs.times.readings import holds_times
from ris_lightning.logs.times.steps import chosen_steps, step_readings
from ris_lightning.origin import Ending


@dataclass(frozen=True)
class Marks:
    """The columns that tell one episode, and one step, from the next."""

    ids: list[pl.Series]
    step: pl.Series | None
    gaps_allowed: bool
    flags: Flags | None
    actions: list[pl.Series]
    reward: pl.Series


@dataclass(frozen=True)
class Arrangement:
    offsets: Array
    order: Array | None = None  # each step's row; None if they are the same
    endings: Array | None = None
    closing_rows: Array | None = None  # (m,) each episode's last row, its final observation too
    marks_time_limits: bool = False
    counts: Array | None = None  # (m,)
    sampling_weights: Array | None = None  # (m,)

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def firsts(self) -> Array:
        """(m,) each episode's first step."""
        return self.offsets[:-1]

    @property
    def lasts(self) -> Array:
        return self.offsets[1:] - 1

    @property
    def rows(self) -> Array:
        """(N,) each step's row in the table."""
        return np.arange(self.offsets[-1]) if self.order is None else self.order

    @property
    def copies(self) -> Array | None:
        """(N,) each step's count."""
        return None if self.counts is None else np.repeat(self.counts, self.lengths)

    def select(self, chosen: Array) -> "Arrangement":
        lengths = self.lengths[chosen]
        offsets = offsets_of(lengths)
        steps = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], lengths)
        of_episodes: dict[str, Any] = {
            name: own[chosen]
            for name in ("endings", "closing_rows", "counts", "sampling_weights")
            if (own := getattr(self, name)) is not None
        }
        order = steps if self.order is None else self.order[steps]
        return replace(self, offsets=offsets, order=order, **of_episodes)

    @property
    def case_weights(self) -> CaseWeights:
        return CaseWeights(len(self.offsets) - 1, self.counts, self.sampling_weights).normalised()


def arrange(table: Table, marks: Marks) -> Arrangement:
    """Here and below, `rows` are the table's rows in the order of the steps, or None if that is
    their own order. `starts` marks those of them that begin an episode."""
    steps = None
    if marks.step is None:
        ids = _ids(table, marks, None)
    else:
        readings = step_readings(table, marks.step)
        ids = _ids(table, marks, readings[0].times.to_numpy())
        steps = chosen_steps(table, marks.step, readings, ids)
    rows, starts = _sorted(ids, steps, marks.flags)
    if table.skipped is not None:
        rows, starts = _without(table.skipped[_at(rows, table)], rows, starts)
    if marks.step is not None:
        _check_repeats(table, marks, steps, rows, starts)
    else:
        _note_shared_ids(table, ids, marks)
    counted = starts
    if marks.flags is not None:
        rows, starts, counted = _split_at_flags(table, marks, rows, starts)
    if marks.step is not None:
        _check_gaps(table, marks, steps, rows, counted)
    closing = _last_of(starts) if rows is None else rows[_last_of(starts)]
    rows, starts = _without_final_observations(table, marks, rows, starts)
    offsets = np.r_[np.flatnonzero(starts), len(starts)]
    endings = None
    if marks.flags is not None:
        endings = marks.flags.endings(closing, np.diff(offsets))
        if cut := int((endings == Ending.CUT).sum()):
            table.note(f"{cut:,} episode(s) stop with no flag, and count as cut short.")
    marks_time_limits = marks.flags is not None and bool(np.any(marks.flags.truncated))
    return Arrangement(offsets, rows, endings, closing, marks_time_limits)


def _at(rows: Array | None, table: Table) -> Array:
    return np.arange(len(table)) if rows is None else rows


def _last_of(starts: Array) -> Array:
    return np.r_[np.flatnonzero(starts)[1:], len(starts)] - 1


def _changes(values: Array) -> Array:
    return np.r_[True, values[1:] != values[:-1]]


def _without(dropped: Array, rows: Array | None, starts: Array) -> tuple[Array, Array]:
    kept = np.flatnonzero(~dropped)
    return kept if rows is None else rows[kept], _changes(np.cumsum(starts)[kept])


def _ids(table: Table, marks: Marks, steps: Array | None) -> Array:
    """With no ids, a group is a run of rising steps, a padded block, or one flag to the next."""
    if marks.ids:
        return joint_codes(table, marks.ids)[0]
    assert marks.flags is not None
    ends = marks.flags.ends()
    if steps is not None and _is_counter(steps):
        return np.cumsum(np.r_[False, (steps[1:] <= steps[:-1]) & (steps[1:] == steps.min())])
    if width := padded_width(ends):
        return np.arange(len(ends)) // width
    return np.cumsum(ends) - ends


def _is_counter(steps: Array) -> bool:
    return steps.min() in (0, 1) and (steps.dtype.kind != "f" or not (steps % 1).any())


def _sorted(ids: Array, steps: Array | None, flags: Flags | None) -> tuple[Array | None, Array]:
    """The rows in order, or None if they are; and which of them start a group."""
    if (ids[1:] >= ids[:-1]).all():
        starts = _changes(ids)
        if steps is None or (starts[1:] | (steps[1:] > steps[:-1])).all():
            return None, starts
    rows = np.argsort(ids, kind="stable") if steps is None else np.lexsort((steps, ids))
    starts = _changes(ids[rows])
    if steps is not None and flags is not None and not (starts | _changes(steps[rows])).all():
        # An id's steps repeat, so it may have been reused: the file's order tells its uses apart.
        rows = np.argsort(ids, kind="stable")
        again = flags.ends()[rows[:-1]] & (steps[rows[1:]] <= steps[rows[:-1]])
        uses = np.cumsum(starts | np.r_[False, again])
        return rows[np.lexsort((steps[rows], uses))], _changes(uses)
    return rows, starts


def _name(marks: Marks, row: int) -> str:
    if not marks.ids:
        return "an episode"
    return "episode " + repr("|".join(str(column[row]) for column in marks.ids))


def _check_repeats(
    table: Table, marks: Marks, steps: Array | None, rows: Array | None, starts: Array
) -> None:
    assert marks.step is not None and steps is not None
    if rows is None or not (tied := ~(starts | _changes(steps[rows]))).any():
        return
    in_file_order = (starts[1:] | (rows[1:] > rows[:-1])).all()
    if holds_times(marks.step) and in_file_order:
        table.note(f"{tied.sum():,} step(s) share their time, and keep the order of the rows.")
        return
    twin, row = map(int, rows[tied.argmax() - 1 :][:2])
    problem = f"duplicate step {marks.step[row]} in {_name(marks, row)}"
    table.reject(marks.step, row, f"{problem}; see also {table.place(twin)}.")


def _check_gaps(
    table: Table, marks: Marks, steps: Array | None, rows: Array | None, starts: Array
) -> None:
    assert marks.step is not None and steps is not None
    steps = steps if rows is None else steps[rows]
    if holds_times(marks.step) or (steps.dtype.kind == "f" and (steps % 1).any()):
        return
    jumps = np.r_[False, np.diff(steps) != 1] & ~starts
    counter = _is_counter(steps)
    if counter:
        jumps[starts] = steps[starts] != steps.min()
    if not jumps.any():
        return
    if counter and not marks.gaps_allowed:
        at = int(jumps.argmax())
        row = int(_at(rows, table)[at])
        due = steps.min() if starts[at] else steps[at - 1] + 1
        table.reject(
            marks.step, row,
            f"step {due:.0f} of {_name(marks, row)} is missing before step {steps[at]:.0f}. If no "
            f"row was lost, allow gaps with --step {marks.step.name}.",
        )  # fmt: skip
    table.note(
        f"{marks.step.name!r} has {jumps.sum():,} gap(s). Steps are counted and discounted by "
        "their position."
    )


def _note_shared_ids(table: Table, ids: Array, marks: Marks) -> None:
    if not table.parts or not marks.ids or marks.flags is not None:
        return
    parts = np.split(ids, [start for start, _ in table.parts[1:]])
    files_of = np.bincount(np.concatenate([np.unique(part) for part in parts]))
    if (shared := int((files_of > 1).sum())) >= len(parts):  # one may straddle each cut
        table.note(
            f"{shared:,} episode ids occur in several files, and their rows are joined in the "
            "files' order. If the files are separate runs, give each its own ids; if not, name a "
            "--step.",
            doubtful=True,
        )


def _split_at_flags(
    table: Table, marks: Marks, rows: Array | None, starts: Array
) -> tuple[Array | None, Array, Array]:
    """The rows without padding, the episodes' starts, and where the count of steps restarts."""
    assert marks.flags is not None
    at = slice(None) if rows is None else rows
    ends = marks.flags.ends()[at]
    if not (np.r_[False, ends[:-1]] & ~starts).any():
        return rows, starts, starts
    if any(flag is not None and is_copied(flag[at], starts) for flag in marks.flags):
        table.note(
            "A flag is on all of an episode's rows or on none, and the first flagged row is taken "
            "to end it. If it tells how the whole episode ended, flag only the last row.",
            doubtful=True,
        )
    is_zero = (parse_numbers(table, marks.reward) == 0).fill_null(False)
    idle = (blanks(marks.reward) | is_zero).to_numpy()[at]
    padded = padding(ends, starts, idle)
    if padded is None:  # a final observation may still follow each flag
        padded = np.r_[False, ends[:-1]] & ~starts & _only_a_state(marks)[at]
    if padded.any():
        table.note(f"{padded.sum():,} row(s) after an episode's end are padding, and are dropped.")
        are_final = _only_a_state(marks)[at][padded].all() and not (padded[1:] & padded[:-1]).any()
        if are_final and not idle[padded].all():
            table.note(
                f"The final observations that follow the flags have values of "
                f"{marks.reward.name!r}, which are dropped with them. If the last steps earned "
                "those, move each flag down to its final observation.",
                doubtful=True,
            )
        rows, starts = _without(padded, rows, starts)
        ends = ends[~padded]
    restarts = np.r_[False, ends[:-1]] & ~starts
    if restarts.any() and marks.ids:
        table.note(f"{restarts.sum():,} episode(s) reuse an id, and are split off at the flags.")
    return rows, starts | restarts, starts


def _only_a_state(marks: Marks) -> Array:
    return np.logical_and.reduce([blanks(column).to_numpy() for column in marks.actions])


def _without_final_observations(
    table: Table, marks: Marks, rows: Array | None, starts: Array
) -> tuple[Array | None, Array]:
    final = _only_a_state(marks)[slice(None) if rows is None else rows]
    final &= np.r_[starts[1:], True] & ~starts
    if not final.any():
        return rows, starts
    table.note(f"{final.sum():,} last row(s) have no action, and are read as final observations.")
    return _without(final, rows, starts)
