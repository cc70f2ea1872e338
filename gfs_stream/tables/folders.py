"""The files that a folder stands for."""

import re
from pathlib import Path

from gfs_stream.base.errors import InputError

_TABLE = re.compile(
    r"\.(csv|tsv|tab|txt|dat|log|json|jsonl|ndjson|xls[xmb]?|ods|parquet|db|sqlite3?|zip)"
    r"(\.(gz|bz2|xz))?$",
    re.IGNORECASE,
)
_BYSTANDER = re.compile(r"(^|/)(\.|__MACOSX|~\$|readme|licen[cs]e)", re.IGNORECASE)


def may_hold_table(name: str) -> bool:
    """For a path within a folder or an archive, where pictures and notes lie about too."""
    return _TABLE.search(name) is not None and _BYSTANDER.search(name) is None


def files_in(path: Path) -> list[Path]:
    """The tables in a folder and below it, by name. A file stands for itself."""
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.rglob("*") if file.is_file())
    tables = [file for file in files if may_hold_table(file.relative_to(path).as_posix())]
    if not tables:
        raise InputError(f"{path}: the folder holds no table (.csv, .txt, .json, .xlsx, …)")
    return tables
