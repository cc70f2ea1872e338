"""What both commands share: exit codes, logging and progress.

structlog and Rich are imported on use, since they would double the time that `--help` takes.
"""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import click

from gfs_stream.base.errors import InputError

LOG_LEVELS = ("debug", "info", "warning", "error")


def run_command(group: click.Group, name: str, *, logs: bool = True) -> NoReturn:
    """Run `group`. Bad input ends in one line and exit 2, other expected failures in exit 1.

    Without `logs`, the group's commands call `configure_logging` themselves.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the locale
    if logs:
        configure_logging()
    try:
        code = group.main(prog_name=name, standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        _fail(name, error.format_message().replace("valid integer range", "whole number"), 2)
    except click.ClickException as error:
        _fail(name, error.format_message(), 1)
    except InputError as error:
        _fail(name, str(error), 2)
    except click.Abort:
        _fail(name, "interrupted", 1)
    except MemoryError as error:
        _fail(name, f"out of memory: {error}", 1)
    except OSError as error:
        if error.filename is None:
            _fail(name, str(error), 1)
        _fail(name, f"{os.fsdecode(error.filename)}: {error.strerror}", 2)
    sys.exit(code if isinstance(code, int) else 0)


def _fail(name: str, message: str, code: int) -> NoReturn:
    click.echo(f"{name}: {' '.join(message.splitlines())}", err=True)
    sys.exit(code)


def configure_logging(level: str = "info") -> None:
    """Log to standard error: readably on a terminal, as JSON lines otherwise."""
    import structlog

    rendering: list[structlog.typing.Processor]
    if sys.stderr.isatty():
        rendering = [
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            # Rich's tracebacks print local variables, and one of them may be the password.
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
    else:
        rendering = [
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    logging.getLogger().handlers = [_Relay(logging.WARNING)]
    structlog.configure(
        processors=[structlog.processors.add_log_level, *rendering],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping()[level.upper()]
        ),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )


class _Relay(logging.Handler):
    """Libraries' own log lines, in our form."""

    def emit(self, record: logging.LogRecord) -> None:
        import structlog

        # paho calls every lost connection an error, and the daemon reports those itself.
        level = logging.DEBUG if record.name == "mqtt" else logging.WARNING
        extra = {"exc_info": record.exc_info} if record.exc_info else {}
        structlog.get_logger().log(level, record.getMessage(), library=record.name, **extra)


def log_notes(notes: Iterable[str]) -> None:
    """Pass on what a reader or a model repaired or assumed."""
    import structlog

    for note in notes:
        structlog.get_logger().info(note)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `advance(done, total)`: a bar on a terminal, a log line per tenth otherwise."""
    import structlog
    from rich.console import Console
    from rich.progress import Progress

    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(description, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return

    logged_tenth = 0

    def advance(done: int, total: int) -> None:
        nonlocal logged_tenth
        tenth = 10 * done // max(total, 1)
        if tenth > logged_tenth:
            logged_tenth = tenth
            structlog.get_logger().info(description, done=done, total=total)

    yield advance
