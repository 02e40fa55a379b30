"""Repeat Hernán and Robins's analyses of quitting smoking and weight gain, on the NHEFS study."""

import argparse
from pathlib import Path

import polars as pl

from ris_lightning import compare, read_log
from ris_lightning.progress import hushed
from ris_lightning.reporting.terminal import table_text

AMOUNTS = "age", "smokeintensity", "smokeyrs", "wt71"
LABELS = "sex", "race", "education", "exercise", "active"


def covariates(people: pl.DataFrame) -> pl.DataFrame:
    """Those of chapter 12 of their book: dummies, and each amount with its square."""
    squares = [(pl.col(name) ** 2).alias(f"{name}_squared") for name in AMOUNTS]
    return people.select(*LABELS, *AMOUNTS, *squares).to_dummies(LABELS, drop_first=True)


def row(name: str, people: pl.DataFrame) -> list[str]:
    features = covariates(people)
    table = features.with_columns(action=people["qsmk"], reward=people["wt82_71"])
    log = read_log(table, one_step=True, obs=features.columns, blank_rewards="missing")
    found = compare(log, target_always=[1, 0], fit="linear")
    quitting, smoking = (report.estimates["ris"]["wis"].value for report in found.targets.values())
    (gain,) = found.differences
    figures = (f"{each:.4f}" for each in (quitting - smoking, gain.value, gain.low, gain.high))
    return [name, str(len(people)), *figures]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("study.py nhefs", description=__doc__)
    parser.add_argument("file", type=Path, help="NHEFS.csv")
    people = pl.read_csv(parser.parse_args(arguments).file, infer_schema_length=None)
    with hushed():
        rows = [row("with a known weight", people.drop_nulls("wt82_71")), row("all", people)]
    print(table_text(["people", "count", "wis", "recommended", "low", "high"], rows))
    return 0
