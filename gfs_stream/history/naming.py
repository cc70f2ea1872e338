"""Ids for the series that come without a good one: from their file's name, or from their labels."""

import itertools
import os
import re
from collections import Counter, defaultdict

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import READINGS_JUDGED, clean_id, two_levels
from gfs_stream.base.notes import listed, quoted
from gfs_stream.base.roles import ID, plain
from gfs_stream.history.quantities import is_housekeeping, is_quantity, quantity_in
from gfs_stream.history.series import Series, grouped
from gfs_stream.tables.headers import columns_for
from gfs_stream.tables.options import FileOptions

_MONTHS = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}({name[3:]})?" for name in _MONTHS.split())
_YEAR = r"(19|20)\d\d"
_TIME = r"([T_ -]?\d\d([-_:.h]?\d\d){0,2}([ _]?[AP]M)?)?([ _]?(Z|UTC|GMT)?([-+]\d\d?([:_]?\d\d)?)?)"
_DAY = (
    rf"{_YEAR}[-_./]?[01]\d[-_./]?[0-3]\d|\d\d[-_.]\d\d[-_.]({_YEAR}|\d\d(?![-_.]\d{{4}}))"
    rf"|\d\d?(?P<gap>[-_ ]?)({_MONTH})(?P=gap){_YEAR}|({_MONTH})[-_ ]\d\d?,?[-_ ]{_YEAR}"
)
# What an export adds to a sensor's name: a day and time, a word, or the number of a copy.
_DEBRIS = re.compile(
    rf"(?<![^\W_])(({_DAY}){_TIME}|(UTC|GMT)-\d\d?|(UTC|GMT)?\+\d\d?([:_]?\d\d)?"
    r"|1[5-9]\d{8}(\d{3})?|(from|to)(?=[-_ ]\d{4})"
    r"|export(ed)?|(download|data|history|log|readings|copy)(?=[-_ .]*($|\(|\d{4}|export)))"
    r"(?![^\W_])|\(\d+\)",
    re.IGNORECASE,
)
# These could also be part of a name, so they go only if every file has one.
_PERIOD = re.compile(
    rf"(?<![^\W_])({_YEAR}([-_./]?[01]\d)?|{_MONTH}|(part|week|q)[-_ ]?\d+)(?![^\W_])",
    re.IGNORECASE,
)


def name_by_file(series: list[Series], notes: list[str]) -> None:
    """Files whose columns say only what was measured, or that disagree, are each about one site."""
    columns = [each for each in series if each.is_column]
    files = {each.file for each in columns}
    if len(files) < 2:
        return
    twins = grouped(columns, lambda each: (each.id, each.quantity, each.unit))
    clashing = {each.file for group in filter(_at_once, twins) for each in group}
    # `time,temperature` names no node, but `temperature` among nodes does.
    placed = {
        each.file for each in columns if not each.is_nameless and not is_housekeeping(each.quantity)
    }
    named_by_file = (files - placed) | clashing
    renamed = [each for each in columns if each.file in named_by_file]
    names = _file_names(named_by_file, files)
    for pattern in (_DEBRIS, _PERIOD):
        shorter = {file: _without(pattern, name) for file, name in names.items()}
        sites = defaultdict(list)
        for each in renamed:
            sites[shorter[each.file], each.id, each.quantity, each.unit].append(each)
        is_due = pattern is _DEBRIS or all(map(pattern.search, filter(None, names.values())))
        if is_due and not any(map(_at_once, sites.values())):
            names = shorter
    if not any(names.values()):
        return
    siblings = Counter((each.file, each.quantity, each.unit) for each in renamed)
    for each in renamed:
        site = names[each.file] or each.id
        is_alone = siblings[each.file, each.quantity, each.unit] == 1
        if not is_alone and not each.quantity:
            each.quantity = each.id
            is_alone = True
        each.id = site if is_alone else f"{site}/{each.id}"
    notes.append(f"took ids from the names of the files, such as {quoted(renamed[0].id)}")


def _file_names(files: set[str], among: set[str]) -> dict[str, str]:
    """Each path without its suffixes, and without the folders or the name that all share."""
    suffixes = r"(?i)\.zip(?=/)|(\.[a-z]\w{1,6})?(\.(gz|bz2|xz))?$"
    paths = {file: re.sub(suffixes, "", file).replace(os.sep, "/").split("/") for file in among}
    shared = set.intersection(*map(set, paths.values()))
    last = {path[-1] for path in paths.values()}
    # Folders count only where the files' own names are not enough.
    is_enough = len(last) == len(paths) and all(
        _without(_PERIOD, _without(_DEBRIS, n)) for n in last
    )
    return {
        file: clean_id(
            paths[file][-1] if is_enough else "/".join(p for p in paths[file] if p not in shared)
        )
        for file in files
    }


def _without(pattern: re.Pattern[str], name: str) -> str:
    return re.sub(r"[-_ .]*\0[-_ .\0]*", "_", pattern.sub("\0", name)).strip("-_ ./")


def tell_senders_apart(series: list[Series], notes: list[str]) -> None:
    """Sensors that share an id at the same time take their fuller ids. The others keep theirs."""
    for group in grouped(series, lambda each: each.id):
        if len({each.sender for each in group}) > 1 and _at_once(group):
            senders = sorted({each.sender for each in group} - {""})
            notes.append(f"several sensors have the id {quoted(group[0].id)}: {listed(senders)}")
            for each in group:
                each.id = each.sender or each.id
    for each in series:
        if levels := two_levels(each.values[np.isfinite(each.values)][:READINGS_JUDGED]):
            notes.append(
                f"{quoted(each.id)} keeps leaping between {levels[0]:g} and {levels[1]:g}: if it "
                "is two sensors, name the column that tells them apart with --column id=NAME"
            )


def rename(series: list[Series], renames: dict[str, str]) -> None:
    ids = list(dict.fromkeys(each.id for each in series))
    if renames and renames.keys().isdisjoint(ids):
        raise InputError(f"has no id {listed(list(renames))} to rename, only {listed(ids, 12)}")
    for each in series:
        each.id = renames.get(each.id, each.id)


def _at_once(group: list[Series]) -> bool:
    """Whether two of them cover the same stretch of time with different readings."""
    timed = sorted(
        (each for each in group if each.times.ticks.size), key=lambda each: each.times.ticks.min()
    )
    for first, second in itertools.pairwise(timed):
        one = first.times.ticks
        other = second.times.ticks
        if min(one.max(), other.max()) - other.min() > min(np.ptp(one), np.ptp(other)) / 2:
            _, here, there = np.intersect1d(one, other, return_indices=True)
            if (
                not here.size
                or (np.abs(first.values[here] - second.values[there]) > 0).mean() > 0.5
            ):
                return True
    return False


def name_by_labels(series: list[Series], options: FileOptions, notes: list[str]) -> None:
    """The id is the label that tells the series apart, or else all those that vary."""
    if not (labelled := [each for each in series if not each.id]):
        return
    keys = list(dict.fromkeys(key for each in labelled for key in each.labels))
    likely = [keys[place] for place in columns_for(keys, ID, options)]
    chosen = options.named(ID.name)
    if chosen and not (used := [key for key in likely if plain(key) in map(plain, chosen)]):
        raise InputError(f"has no label {listed(chosen)}, only {listed(keys, 12)}")
    if not chosen:
        used = _telling_labels(labelled, list(dict.fromkeys(likely + keys[::-1])), likely)
    for each in labelled:
        name = "/".join(filter(None, (each.labels.get(key) for key in used)))
        each.id = clean_id(name or each.quantity or "value")
    if used:
        notes.append(f"took the ids from {listed(used)} (see --column id=NAME)")


def _telling_labels(series: list[Series], keys: list[str], likely: list[str]) -> list[str]:
    varying = [key for key in keys if len({each.labels.get(key) for each in series}) > 1]
    for key in varying:
        groups = grouped(series, lambda each, key=key: each.labels.get(key))  # type: ignore[misc]
        # A restart changes `instance` or `host`, but its series follow one another.
        if all(each.labels.get(key) for each in series) and not any(map(_at_once, groups)):
            return [key]
    return sorted(varying) or (likely or keys)[:1]


def metric_as_label(series: list[Series], key: str) -> list[Series]:
    """Where no label varies, each sensor has a metric of its own, as in `kitchen_celsius`."""
    names = {each.quantity for each in series}
    if len({tuple(each.labels.items()) for each in series}) == 1 < len(names) and not any(
        map(is_quantity, names)
    ):
        for each in series:
            each.labels = {key: each.quantity}
            each.quantity = quantity_in(each.quantity)
    return series
