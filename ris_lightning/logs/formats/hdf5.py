"""HDF5 files. Links within a file are followed, and nothing outside it is ever opened."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ris_lightning.errors import InputError, require
from ris_lightning.logs.formats.arrays import DESCRIPTION, read_arrays, withhold_arrays
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.table import Table, check_size, some

MOST_LINKS = 16  # in a row; HDF5's own limit
MOST_NAMES = 5_000_000  # a few groups that link to one another can have countless names


class _UnreadableError(Exception):
    """Its text says why."""


def read_hdf5(content: Content, expected: Collection[str]) -> Table:
    import h5py

    found = {}
    unreadable = {}
    attributes: list[str] = []
    with content.open() as file, h5py.File(file, "r") as store:
        for count, (name, item) in enumerate(_contents(store)):
            require(count < MOST_NAMES, f"{content.name} has over {MOST_NAMES:,} arrays.")
            if isinstance(item, str):
                unreadable[name] = item
                continue
            require(
                "pandas_type" not in item.attrs,
                f"{content.name} is a pandas HDF store, which may hold pickles. Save it as "
                "Parquet.",
            )
            attributes += item.attrs
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                found[name] = item
        require(
            "episode_0/terminations" not in found,
            f"{content.name} is Minari's: give the dataset's folder.",
        )
        check_size(f"{content.name}, unpacked,", size=sum(item.nbytes for item in found.values()))
        reasons = {
            name: f"{problem}. Copy its data into this file."
            for name, problem in unreadable.items()
            if not name.startswith(DESCRIPTION)
        }
        try:
            table = read_arrays(content.name, found, expected)
        except InputError as error:
            if not reasons:
                raise
            name, reason = reasons.popitem()  # the likelier cause
            raise InputError(f"{content.name}: {name!r} {reason}") from error
    withhold_arrays(table, reasons, doubtful=True)
    if attributes:
        table.note(f"HDF5 attributes are not read: {some(attributes)}.")
    return table


def self_contained_names(path: Path) -> set[str]:
    """The file's top-level names. For a reader that would follow a link anywhere."""
    import h5py

    with h5py.File(path, "r") as store:
        for name, item in _contents(store):
            if isinstance(item, str):
                raise InputError(f"{path}: {name!r} {item}. Copy its data into this file.")
        return set(store)


def _contents(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[Any]:
    """Every name of every group and data set, with the item or with why it cannot be read.

    h5py's own walk skips links, and gives a data set only one of its names.
    """
    import h5py

    yield prefix, group
    for key in group:
        try:
            item = _resolved(group, key)
            if isinstance(item, h5py.Dataset):
                _require_whole(item)
        except _UnreadableError as error:
            yield prefix + key, str(error)
            continue
        if isinstance(item, h5py.Dataset):
            yield prefix + key, item
        elif isinstance(item, h5py.Group) and item not in (*above, group):
            yield from _contents(item, f"{prefix}{key}/", (*above, group))


def _resolved(group: Any, path: str, depth: int = 0) -> Any:
    """A step at a time, since any step may be a link to another file."""
    import h5py

    if depth > MOST_LINKS:
        raise _UnreadableError("is a link that leads in a circle")
    item = group.file if path.startswith("/") else group
    for key in (key for key in path.split("/") if key not in ("", ".")):
        link = item.get(key, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            raise _UnreadableError(f"points to {path!r}, which the file lacks")
        if isinstance(link, h5py.ExternalLink):
            raise _UnreadableError(f"is a link to another file, {link.filename!r}")
        soft = isinstance(link, h5py.SoftLink)
        item = _resolved(item, link.path, depth + 1) if soft else item[key]
    return item


def _require_whole(data: Any, depth: int = 0) -> None:
    """HDF5 gives a fill value, and no error, for any part of a virtual data set that it lacks."""
    if data.external:
        raise _UnreadableError(f"is stored in another file, {data.external[0][0]!r}")
    if not data.is_virtual:
        return
    sources = data.virtual_sources()
    for source in sources:
        if source.file_name != ".":
            raise _UnreadableError(f"is a view of another file, {source.file_name!r}")
        inner = _resolved(data.file, source.dset_name, depth)
        if not hasattr(inner, "is_virtual"):
            raise _UnreadableError(f"is a view of {source.dset_name!r}, which is no data set")
        _require_whole(inner, depth + 1)
    if sum(source.vspace.get_select_npoints() for source in sources) < data.size:
        raise _UnreadableError("is a virtual data set with parts that nothing fills")
