"""Finding the columns that have a role: those that the user named, else by their own names."""

from collections.abc import Sequence

from gfs_stream.base.roles import Role, plain
from gfs_stream.tables.options import FileOptions


def chosen_columns(header: Sequence[str], role: Role, options: FileOptions) -> list[int]:
    """The columns that the user gave this role."""
    names = options.named(role.name)
    exact = [column for name in names for column, cell in enumerate(header) if cell == name]
    loose = {plain(name) for name in names} - {""}
    return exact or [column for column, cell in enumerate(header) if loose and plain(cell) in loose]


def columns_for(header: Sequence[str], role: Role, options: FileOptions) -> list[int]:
    """The columns that may have this role, likeliest first."""
    if chosen := chosen_columns(header, role, options):
        return chosen
    taken = {plain(name) for _, name in options.columns}
    names = list(map(plain, header))
    return list(
        dict.fromkeys(
            column
            for pattern in role.patterns
            for column, name in enumerate(names)
            if pattern.fullmatch(name) and name not in taken
        )
    )


def has_roles(header: Sequence[str], options: FileOptions, *groups: Sequence[Role]) -> bool:
    """Whether the header names every role of one of the groups."""
    return any(all(columns_for(header, role, options) for role in group) for group in groups)
