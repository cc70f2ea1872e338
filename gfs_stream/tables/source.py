"""A file's content, with its name for notes and errors."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import check_bytes
from gfs_stream.tables.options import FileOptions
from gfs_stream.tables.signatures import TEXT


@dataclass
class Source:
    """A file's content: `data` for the binary formats, `text` for the others.

    A database stays on disk, at `path`. `notes` collects what its readers repair or assume.
    """

    name: str
    options: FileOptions
    format: str = TEXT
    data: bytes = b""
    text: str = ""
    notes: list[str] = field(default_factory=list)
    path: Path | None = None

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def error(self, text: str, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, line {line}"
        return InputError(f"{place}: {' '.join(text.splitlines())}")

    def archive(self) -> ZipFile:
        return ZipFile(io.BytesIO(self.data))

    def json(self) -> Any:
        return self._parsed(self.text, 0)

    def json_lines(self) -> list[Any]:
        lines = enumerate(self.text.split("\n"))
        return [self._parsed(line, before) for before, line in lines if line.strip()]

    def _parsed(self, text: str, lines_before: int) -> Any:
        check_bytes(self.name, len(self.text), document=True)
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError as error:
            line = lines_before + error.lineno
            raise self.error(f"not valid JSON ({error.msg})", line) from error

    def needs(self, module: str, extra: str) -> Any:
        """Import the optional package that reads this file."""
        try:
            return importlib.import_module(module)
        except ImportError:
            advice = f"pip install 'gfs-stream[{extra}]'"
            raise self.error(f"to read this {self.format} file, run: {advice}") from None

    @contextmanager
    def blaming(self, fault: str) -> Iterator[None]:
        """Round a library's parser: on a damaged file they raise all sorts, or panic in Rust."""
        try:
            yield
        except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            raise self.error(f"{fault} ({str(error)[:200]})") from error
