"""From bytes to clean text."""

import codecs
import re

from gfs_stream.tables.source import Source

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


def decode(source: Source, data: bytes) -> str:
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


def tidy(source: Source, text: str) -> str:
    """One kind of line end, and none of the marks that editors, terminals and chats leave."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").replace("\0", "")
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
