"""From a path to bytes and text: compression, encodings, and telling formats by their content."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_bytes
from gfs_stream.tables.options import FileOptions

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BINARY_FORMATS = {b"\x93NUMPY": "numpy", b"PAR1": "parquet", b"\xd0\xcf\x11\xe0": "workbook"}
_TEXT_FORMATS = {
    "matrix market": r"%%?MatrixMarket",
    "xml": r"<(\?xml|graphml|!--|!doctype|html)",
    "json": r'\{\s*"|\[\s*[{\[]',
    "gml": r"(?:(?:#|creator|version).*\n\s*+)*+graph\s*\[",
}
# Content decides. These only bring a damaged file to the reader with the most useful message.
_SUFFIXES = {".json": "json", ".geojson": "json", ".gml": "gml", ".graphml": "xml"}
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
# Western text has accents here and there. Other scripts come as runs of high bytes, and UTF-8
# with a stray byte shows pairs of lead and trail.
_NOT_WESTERN = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{4}|[\x81-\x83\x86-\x89\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]"
)


@dataclass
class Source:
    """A file's content: `data` for the binary formats, `text` for the others.

    `notes` collects what its readers repair or assume.
    """

    name: str
    options: FileOptions
    format: str = "table"
    data: bytes = b""
    text: str = ""
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def error(self, text: str, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, line {line}"
        return InputError(f"{place}: {' '.join(text.splitlines())}")

    @contextmanager
    def blaming(self, fault: str) -> Iterator[None]:
        """Round a library's parser: on a damaged file they raise all sorts, or panic in Rust."""
        try:
            yield
        except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            raise self.error(f"{fault} ({str(error)[:200]})") from error


def open_source(path: str | Path, options: FileOptions) -> Source:
    source = Source(str(path), options)
    try:
        check_bytes(source.name, Path(path).stat().st_size)
        with Path(path).open("rb") as file:
            data = _read_within_limit(source, file)
    except OSError as error:
        raise source.error(error.strerror or str(error)) from error
    with source.blaming("cannot be unpacked"):
        data = _unpack(source, data)

    for magic, name in _BINARY_FORMATS.items():
        if data.startswith(magic):
            source.format = name
    if source.format != "table":
        source.data = data
        return source
    if re.match(rb"\x80[\x02-\x05]", data) or Path(path).suffix.lower() in (".pkl", ".pickle"):
        raise source.error("a pickle can run code, so it is never loaded: save it as CSV or .npz")
    source.text = _tidy(source, _decode(source, data))
    source.format = _SUFFIXES.get(Path(path).suffix.lower(), "table")
    start = source.text[:10_000].lstrip()
    for name, pattern in _TEXT_FORMATS.items():
        if re.match(pattern, start, re.IGNORECASE):
            source.format = name
    return source


def _read_within_limit(source: Source, file: Any) -> bytes:
    """A pipe or a compressed file does not tell its size."""
    content = io.BytesIO()
    while block := file.read(1 << 24):
        check_bytes(source.name, content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _unpack(source: Source, data: bytes) -> bytes:
    for magic, opener in _COMPRESSIONS.items():
        if re.match(magic, data):
            data = _read_within_limit(source, opener(io.BytesIO(data)))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        is_workbook = not {"[Content_Types].xml", "mimetype"}.isdisjoint(names)
        size = sum(member.file_size for member in archive.filelist)
        check_bytes(f"{source.name}, unpacked", size, document=is_workbook)
        if is_workbook or all(name.endswith(".npy") for name in names):
            source.format = "workbook" if is_workbook else "numpy"
            return data
        if len(names) > 1:
            raise source.error(f"the archive holds {len(names)} files: unpack the one to read")
        return archive.read(names[0])


def _decode(source: Source, data: bytes) -> str:
    marked = _marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except LookupError:
        raise source.error(f"declares the unknown encoding {marked!r}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    encoding = source.options.encoding
    if encoding is None and marked is None and not _NOT_WESTERN.search(data):
        encoding = "cp1252"
        source.note(f"line {line} is not UTF-8, so read it as cp1252 (--encoding names another)")
    try:
        if encoding is not None:
            return data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    raise source.error(
        f"not {encoding or marked or 'UTF-8'} text: name its encoding with --encoding "
        "(cp1252, cp1251, gbk, cp932, …)",
        line,
    )


def _marked_encoding(data: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    start = data[:400]
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if half.count(0) > 0.7 * len(half):
            return encoding
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"utf-16" not in declared[1].lower() else None


def _tidy(source: Source, text: str) -> str:
    """One kind of line end, and none of the marks that editors, terminals and chats leave."""
    for junk, meant in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\0", "")):
        text = text.replace(junk, meant)
    text = re.sub(r"\x1b\[[\d;]*m", "", text).rstrip("\x1a")
    if text.startswith("```"):
        text = re.sub(r"(?m)^```.*", "", text)
    if len(re.findall(r"[\x01-\x08\x0e-\x1f]", text[:4096])) > 2:
        raise source.error("not text, and not one of the binary formats that can be read")
    if not text or text.isspace():
        raise source.error("the file is empty")
    if text.startswith("version https://git-lfs"):
        raise source.error("this is a Git LFS pointer, not the data: run git lfs pull")
    return text
