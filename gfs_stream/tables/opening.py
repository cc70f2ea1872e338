"""From a path to sources: compression and archives."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gfs_stream.base.arguments import as_path, expect
from gfs_stream.base.limits import check_bytes
from gfs_stream.tables.decoding import decode, tidy
from gfs_stream.tables.folders import may_hold_table
from gfs_stream.tables.options import FileOptions
from gfs_stream.tables.signatures import TEXT, binary_format, text_format, zip_format
from gfs_stream.tables.source import Source

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def open_source(path: str | Path, options: FileOptions) -> Source:
    """A file, or the one file in a zip."""
    expect(options, FileOptions, "options")
    source = _load(Source(str(path), options, path=as_path(path)))
    if source.format != "zip":
        return source
    names = _members(source)
    if any(name.lower().endswith(".shp") for name in names):
        source.format = "zipped shapefile"
        return source
    names = [name for name in names if name.lower().endswith(".kml")] or names
    if len(names) > 1:
        raise source.error(f"the archive holds {len(names)} files: unpack the one to read")
    return next(_unzip(source, names))


def open_sources(path: Path, options: FileOptions) -> Iterator[Source]:
    """A file, or each table in a zip."""
    return _tables_within(_load(Source(str(path), options, path=path)), depth=2)


def _tables_within(source: Source, depth: int) -> Iterator[Source]:
    if source.format != "zip" or not depth:
        yield source
        return
    names = _members(source)
    for member in _unzip(source, sorted(filter(may_hold_table, names)) or names[:1]):
        yield from _tables_within(member, depth - 1)


def _members(source: Source) -> list[str]:
    return [name for name in source.archive().namelist() if not re.search("^__MACOSX|/$", name)]


def _unzip(source: Source, names: list[str]) -> Iterator[Source]:
    archive = source.archive()
    for name in names:
        member = Source(f"{source.name}/{name}", source.options)
        with member.blaming("cannot be unpacked"):
            member.data = archive.read(name)
        yield _load(member)


def _load(source: Source) -> Source:
    """Read the file if it is on disk, unpack it, and tell its format."""
    if source.path is not None:
        try:
            with source.path.open("rb") as file:
                if (kind := binary_format(file.peek(100))) in ("SQLite", "GeoPackage"):
                    source.format = kind
                    return source
                check_bytes(source.name, source.path.stat().st_size)
                source.data = _read_within_limit(source, file)
        except OSError as error:
            raise source.error(error.strerror or str(error)) from error
    with source.blaming("cannot be unpacked"):
        _unpack(source)
    if source.format != TEXT:
        return source
    if re.match(rb"\x80[\x02-\x05]", source.data) or source.name.lower().endswith(
        (".pkl", ".pickle")
    ):
        raise source.error("a pickle can run code, so it is never loaded: save it as CSV or .npz")
    text = decode(source, source.data)
    source.data = b""
    source.text = tidy(source, text)
    source.format = text_format(source.name, source.text)
    return source


def _read_within_limit(source: Source, file: Any) -> bytes:
    """A pipe or a compressed file does not tell its size."""
    content = io.BytesIO()
    while block := file.read(1 << 24):
        check_bytes(source.name, content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _unpack(source: Source) -> None:
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, source.data):
            source.data = _read_within_limit(source, opener(io.BytesIO(source.data)))
            source.path = None
    source.format = binary_format(source.data) or TEXT
    if source.data.startswith(b"PK\x03\x04"):
        source.format = zip_format(_members(source)) or "zip"
        size = sum(member.file_size for member in source.archive().filelist)
        check_bytes(f"{source.name}, unpacked", size, document=source.format == "workbook")
