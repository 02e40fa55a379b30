"""A report or a comparison as one HTML page that needs no network."""

from functools import cache
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ris_lightning.progress import printable
from ris_lightning.reporting import charts, overview, words
from ris_lightning.reporting.details import DetailedReport
from ris_lightning.reporting.numbers import number, with_interval

MOST_FEATURES = 15


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("ris_lightning.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": number, "interval": with_interval, "printable": printable}
    templates.globals |= {"words": words, "overview": overview, "release": version("ris-lightning")}
    return templates


def _view(report: DetailedReport) -> dict[str, Any]:
    content, details, profile = report
    best = content["recommended"]
    # One wild estimate must not flatten the rest, so the scale follows the steadier ones.
    steady = [
        estimate
        for by_estimator in content["estimates"].values()
        for name, estimate in by_estimator.items()
        if name not in ("is", "pdis", "dr")
    ]
    ends = [each[key] for each in (best, *steady) for key in ("low", "value", "high")]
    balance = details.balance[:MOST_FEATURES]
    reach = max([0.2, *(abs(value) for row in balance for value in row[1:])])
    sensitivity = content["sensitivity"]
    logged = overview.logged_value(best, content["lift"])
    trusted = [own for own in content["segments"].values() if own["verdict"] != "unreliable"]
    return content | {
        "logged": logged,
        "value_axis": charts.Axis([logged, best["low"], best["value"], best["high"]]),
        "segment_axis": charts.Axis([0, *(end for own in trusted for end in own["lift"].values())]),
        "axis": charts.Axis([*ends, content["logged_return"]]),
        "balance": balance,
        "features": len(details.balance),
        "balance_axis": charts.Axis([-reach, reach]),
        "overlap": charts.overlap(details.log_ratios),
        "by_step": profile and charts.effective_episodes(profile.ess_by_step, content["episodes"]),
        "curve": charts.sensitivity(sensitivity["curve"], sensitivity["gamma"]),
        "keywords": details.keywords,
    }


def report_page(report: DetailedReport, command: str | None, whole: bool) -> str:
    """Unless `whole`, it is a fragment for a notebook, whose styles touch nothing else."""
    template = _templates().get_template("report.html")
    return template.render(report=_view(report), command=command, whole=whole)


def comparison_page(
    comparison: overview.Content,
    reports: dict[str, DetailedReport],
    command: str | None,
    whole: bool,
) -> str:
    names = comparison["ranking"] or reports
    views = {name: _view(reports[name]) for name in names}
    lifts = [view["lift"] for view in views.values() if view["verdict"] != "unreliable"]
    axis = charts.Axis([0, *(value for lift in lifts for value in lift.values())])
    template = _templates().get_template("comparison.html")
    return template.render(
        comparison=comparison, views=views, axis=axis, command=command, whole=whole
    )
