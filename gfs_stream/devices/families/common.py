"""What several families share."""


def under(prefix: str | None, default: str, *topics: str) -> tuple[str, ...]:
    """The topics below the user's base topic, or else the system's."""
    base = (default if prefix is None else prefix).rstrip("/")
    return tuple(f"{base}/{topic}" if base else topic for topic in topics)


def celsius_if_temperature(quantity: str) -> str | None:
    return "°C" if quantity.lower() == "temperature" else None
