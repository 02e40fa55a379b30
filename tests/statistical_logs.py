"""One small log, and the ways to save it for Stata, SAS, SPSS, R and Arrow."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyreadstat
import rdata

from ris_lightning.logs.sources import open_table

LOG = pd.DataFrame(
    {
        "episode": [1, 1, 2, 2, 3, 3],
        "step": [0, 1, 0, 1, 0, 1],
        "action": [0, 1, 1, 0, 1, 1],
        "reward": [0, 1, 1, 0, 0, 1],
        "obs_0": [1, 2, 3, 3, 1, 2],
        "rule": [1, 1, 0, 0, 1, 0],
        "q": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
        "v": [0.5, 0.25, -1.5, 2.0, 0.0, 1.0],
    }
)
ARMS = {0: "placebo", 1: "drug"}


def write_arrow(frame, name, new=pa.ipc.new_file, **options):
    table = pa.Table.from_pandas(frame)
    with new(name, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=4)


WRITERS = {
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, name: frame.to_stata(name, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, name: pyreadstat.write_sav(frame, name, compress=True),
    "xpt": pyreadstat.write_xport,
    "old xpt": lambda frame, name: pyreadstat.write_xport(frame, name, file_format_version=5),
    "rds": lambda frame, name: rdata.write_rds(name, frame),
    "ascii rds": lambda frame, name: rdata.write_rds(name, frame, file_format="ascii"),
    "rda": lambda frame, name: rdata.write_rda(name, {"log": frame, "n": 3}, compression="xz"),
    "arrow": lambda frame, name: write_arrow(frame, name, compression="zstd"),
    "arrow stream": lambda frame, name: write_arrow(frame, name, pa.ipc.new_stream),
}


def cells(name, encoding=None):
    return {column.name: column.to_list() for column in open_table(name, [], encoding).columns}


def features(log):
    return [feature.level for feature in log.origin.features]


def replace_bytes(name, old, new):
    raw = Path(name).read_bytes()
    assert old in raw and len(old) == len(new)
    Path(name).write_bytes(raw.replace(old, new))
