"""Why a message or a value is not used."""

REASONS = (
    "ambiguous",
    "bad_tick",
    "duplicate",
    "early",
    "internal_error",
    "late",
    "malformed",
    "missing_key",
    "no_value",
    "not_a_number",
    "not_utf8",
    "out_of_range",
    "own_clock",
    "retained",
    "shed",
    "stale",
    "too_deep",
    "too_large",
    "unknown_node",
    "unknown_state",
    "wild",
    "wrong_unit",
)


class Rejected(Exception):
    """A message or value that is not used. `reason` is one of `REASONS`.

    A `quiet` one is what a healthy fleet sends too, so it is counted but not logged.
    """

    def __init__(self, reason: str, detail: str, quiet: bool = False) -> None:
        super().__init__(detail)
        self.reason = reason
        self.quiet = quiet
