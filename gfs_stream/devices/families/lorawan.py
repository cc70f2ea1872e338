"""What the LoRaWAN servers share: the makers' decoded keys."""

# As most decoders, Dragino's and Cayenne LPP name them.
_KEYS = {
    "temperature": ("temperature", "TempC_SHT", "temperature_1"),
    "humidity": ("humidity", "Hum_SHT"),
}


def paths(decoded: str, quantity: str) -> tuple[str, ...]:
    return tuple(f"{decoded}.{key}" for key in _KEYS.get(quantity.lower(), (quantity,)))
