"""Reports as text, made from their JSON form."""

import io
import shlex
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ris_lightning.progress import printable
from ris_lightning.reporting import overview, words
from ris_lightning.reporting.numbers import number, with_interval
from ris_lightning.reporting.overview import Content

WIDTH = 96
DIAGNOSTICS = {
    "ess": "effective episodes",
    "pareto_k": "Pareto k",
    "log_mean_weight": "log mean weight",
    "mean_step_ratio": "mean step ratio",
}
UNKNOWN_RETURN = "The log has no rewards, so the demonstrator's return is unknown."
WITH_A_TARGET = (
    "With rewards and --target FILE, the run would also estimate what that policy would earn."
)
TRAINED_ROWS = (
    "The network is kept at its least validation NLL, where the mean episode weight is nearest 1, "
    "and early, when its validation NLL first nears the least. Its weights depend on where it "
    "stops, so their verdict is never better than caution."
)


def table_text(header: Sequence[str], rows: Iterable[Sequence[str]], names: int = 1) -> str:
    """The first `names` columns are set left, and the rest right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, title in enumerate(header):
        table.add_column(Text(title), justify="left" if place < names else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    page = io.StringIO()
    Console(file=page, width=300, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines()).replace("─", "-")


def watching_text(folder: Path) -> str:
    return f"To see its curves:\n  tensorboard --logdir {shlex.quote(str(folder))}"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _paragraphs(*texts: str) -> str:
    return printable("\n".join(_wrapped(text) for text in texts if text))


def _conclusion(report: Content) -> str:
    """The answer, what the target does differently, and the answers to any further questions."""
    logged, target = overview.values(report)
    reward = overview.reward_of(report)
    shares = [each.cells for each in overview.actions(report)]
    parts = (
        _paragraphs(
            overview.headline(report), overview.more_episodes(report), overview.direction(report)
        ),
        _paragraphs(
            f"Mean {reward} under the logged policy: {logged}",
            f"Mean {reward} under the target: {target}",
            _truth(report),
            overview.losses(report),
            f"Verdict: {report['verdict']}. {overview.TRUST[report['verdict']]}",
            *(f"- {text}" for text in overview.warnings(report)[0]),
        ),
        _labelled_table(["action", "logged policy", "target"], shares),
        *_breakdowns(report),
        _paragraphs(words.hidden_cause(report), words.spread(report)),
        _paragraphs(words.target_mode(report["method"])),
    )
    return "\n\n".join(filter(None, parts))


def _target_modes(reports: Content) -> list[str]:
    """A remark that holds for only some of the targets names them."""
    names: dict[str, list[str]] = {}
    for name, report in reports.items():
        names.setdefault(words.target_mode(report["method"]), []).append(name)
    return [
        f"For {', '.join(own)}: {mode}" if len(names) > 1 else mode
        for mode, own in names.items()
        if mode
    ]


def _labelled_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Its first column is users' text."""

    def on_one_line(row: Sequence[str]) -> list[str]:
        return [printable(row[0]).replace("\n", " "), *row[1:]]

    return table_text(on_one_line(header), map(on_one_line, rows)) if rows else ""


def _breakdowns(report: Content) -> Iterator[str]:
    figures = ["logged policy", "target", "change"]
    if segments := report.get("segments"):
        header = [overview.segment_title(report), "episodes", *figures, "decision", "verdict"]
        rows = [
            [name, f"{own['episodes']:,}", *overview.figures(own), own["decision"], own["verdict"]]
            for name, own in segments.items()
        ]
        yield _labelled_table(header, rows)
        notes = (f"- {text}" for text in overview.warnings_of_parts(segments, report))
        yield _paragraphs(overview.SEGMENT_DECISIONS, *notes)
    if metrics := report.get("metrics"):
        rows = [[name, *overview.figures(own), own["verdict"]] for name, own in metrics.items()]
        yield _labelled_table(["metric", *figures, "verdict"], rows)
        yield _paragraphs(*(f"- {text}" for text in overview.warnings_of_parts(metrics, report)))


def _recommendation(report: Content) -> str:
    best = report["recommended"]
    source = "model" if best["weights"] == "model" else f"{best['weights']} weights"
    return _paragraphs(
        f"Recommended: {with_interval(best)}  ({source}, {best['estimator']})",
        *(f"- {text}" for text in overview.warnings(report)[1]),
    )


def _truth(report: Content) -> str:
    if report.get("truth") is None:
        return ""
    error = f" +/- {number(report['truth_se'], 2)}" if report["truth_se"] else " (exact)"
    return f"True value: {number(report['truth'])}{error}"


def _estimates_table(report: Content) -> str:
    """A column for each kind of weights, with their diagnostics below their estimates."""
    names = list(report["diagnostics"])
    estimates = report["estimates"]
    rows = [
        [estimator, *(with_interval(estimates[name][estimator]) for name in names)]
        for estimator in estimates[names[0]]
    ]
    rows.append([""])
    for key, title in DIAGNOSTICS.items():
        values = (report["diagnostics"][name][key] for name in names)
        rows.append([title, *(number(None if v is None else round(v, 3)) for v in values)])
    rows.append(["verdict", *(report["verdicts"][name] for name in names)])
    return table_text(["estimator", *names], rows)


def report_text(report: Content) -> str:
    models = [
        f"{words.ESTIMATORS[name]} ({name}): {with_interval(found)}"
        for name, found in report["estimates"].get("model", {}).items()
    ]
    method = f"{_paragraphs(words.method(report))}\n{_recommendation(report)}"
    parts = _conclusion(report), method, _estimates_table(report), _paragraphs(*models)
    return "\n\n".join(filter(None, parts))


def training_text(report: Content) -> str:
    """The short table that ends a training run."""
    stops = report["stopping_rules"].values()
    titles = {stop["weights"]: f"trained, step {stop['step']}" for stop in stops}
    titles["ris_calibrated"] = titles["ris_val_nll"]
    titles |= {"ris": f"{report['method']['fit']}, closed form", "ois": "as given"}
    shown = [
        name for name in ("is", "wis", "pdis", "wpdis", "wdr") if name in report["estimates"]["ris"]
    ]
    rows = [
        [
            weights,
            title,
            *(number(report["estimates"][weights][name]["value"]) for name in shown),
            number(report["diagnostics"][weights]["ess"], 3),
            report["verdicts"][weights],
        ]
        for weights, title in titles.items()
        if weights in report["estimates"]
    ]
    table = table_text(["weights", "behavior policy", *shown, "ESS", "verdict"], rows, names=2)
    return "\n\n".join(
        [_conclusion(report), _recommendation(report), table, _wrapped(TRAINED_ROWS)]
    )


def clone_text(clone: Content, has_target: bool) -> str:
    closeness = ""  # a step that version 0.2 kept has neither figure
    if "accuracy/val" in clone:
        share = f"{clone['accuracy/val']:.1%}"
        closeness = f", and its likeliest action is the logged one {share} of the time"
    elif "rmse/val" in clone:
        error = number(clone["rmse/val"], 3)
        closeness = f", and its actions are off by {error} (root mean square)"
    lines = [
        f"The clone is the fit at step {clone['step']:,}. On held-out steps its NLL is "
        f"{number(clone['nll/val'])}{closeness}."
    ]
    if earned := clone["return"]:
        theirs = clone["demonstrator_return"]
        beside = f"The demonstrator earned {with_interval(theirs)}." if theirs else UNKNOWN_RETURN
        lines.append(
            f"In {earned['episodes']:,} episodes it earns {with_interval(earned)}. {beside}"
        )
    return _paragraphs(*lines, "" if has_target else WITH_A_TARGET)


def comparison_text(comparison: Content) -> str:
    reports = comparison["targets"]
    first = next(iter(reports.values()))
    differences = [
        [f"{each['first']} less {each['second']}", with_interval(each, 3)]
        for each in comparison["differences"]
        if each["low"] is not None
    ]
    parts = [
        _paragraphs(words.winner(comparison), overview.direction(first)),
        _ranking(comparison),
        _paragraphs(*_notes_on_ranking(comparison), *_target_modes(reports)),
        _labelled_table(["difference", "95% interval"], differences),
    ]
    for name, report in reports.items():
        if report.get("segments") or report.get("metrics"):
            parts += [_paragraphs(f"The target {name}:"), *_breakdowns(report)]
    return "\n\n".join(filter(None, parts))


def _ranking(comparison: Content) -> str:
    rows = []
    for name in comparison["ranking"] or comparison["targets"]:
        report = comparison["targets"][name]
        figures = [with_interval(report["recommended"]), with_interval(report["lift"], 3)]
        if report["verdict"] == "unreliable":
            figures = [overview.UNKNOWN, ""]
        best = "yes" if name in comparison["could_be_best"] else ""
        rows.append([name, *figures, report["decision"], report["verdict"], best])
    rows += [[name, overview.UNKNOWN] for name in comparison["failed"]]
    header = ["target", "value", "lift", "decision", "verdict", "could be best"]
    return _labelled_table(header, rows)


def _notes_on_ranking(comparison: Content) -> Iterator[str]:
    reports = comparison["targets"]
    if len(reports) > 1:
        yield words.EACH_ALONE
    yield words.VERDICT_MEANING
    for name in comparison["ranking"] or reports:
        if reports[name]["verdict"] != "ok":
            yield from (f"- {name}: {text}" for text in reports[name]["warnings"])
    yield from (f"- {name}: {reason}" for name, reason in comparison["failed"].items())
