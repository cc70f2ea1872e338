"""What several families share."""


def celsius_if_temperature(quantity: str) -> str | None:
    return "°C" if quantity.lower() == "temperature" else None
