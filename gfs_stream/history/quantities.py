"""What each series measures, and keeping the one quantity that is wanted."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.natures import Nature, is_failure_code, nature_of
from gfs_stream.base.notes import listed, quoted
from gfs_stream.base.roles import plain
from gfs_stream.base.units import can_convert, converted
from gfs_stream.history.rhythm import sample_of
from gfs_stream.history.series import Series, grouped

_WORDS = {
    "temperature": r"(?<!^panel )temp(erat\w+)?|tempc|tempf|air ?t ?[cf]?",
    "humidity": r"(?<!abs )(?<!absolute )hum(id\w*)?|humedad|rh|\w*feuchte|\w*feuchtigkeit",
    "absolute humidity": r"abs(olute)? hum(id\w*)?",
    "dew point": r"dew ?(point|pt)|dpt|taupunkt",
    "felt temperature": r"heat ?index|feels ?like|wind ?chill",
    "pressure": r"pressure|pression|(luft)?druck|baro\w*",
    "direction": r"(wind ?)?(dir|direction|bearing)|wd|windrichtung",
    "wind speed": r"wind ?(speed|spd|geschwindigkeit)",
    "gust": r"(wind ?)?gust( speed)?",
    "rain": r"rain(fall)?|precip\w*",
    "moisture": r"moisture|vwc",
    "co2": r"e?co ?2|carbon dioxide",
    "voc": r"t?voc",
    "pm1": r"pm ?1( 0)?",
    "pm2.5": r"pm ?2 ?5",
    "pm10": r"pm ?10( 0)?",
    "illuminance": r"illuminance|lux|light level",
    "power": r"power(?! \w{3})",
    "energy": r"energy(?! \w{4})",
    "voltage": r"(?<!battery )(?<!batt )(?<!bat )volt(age|s)?|vcc|vdd",
    "battery": r"(v ?)?bat(t|tery|terie)?( ?(m?v|volt\w*|level|percent\w*|pct|min|avg|\d+))*$",
    "signal": r"rssi|snr|lqi|link ?quality|signal strength|wifi signal",
    "uptime": r"uptime",
    "panel": r"^(ptemp|panel ?t(emp\w*)?)",  # the wiring panel of a Campbell logger
}
_PATTERNS = {name: re.compile(rf"\b(?:{words})\b") for name, words in _WORDS.items()}
_ANY_WORD = re.compile("|".join(pattern.pattern for pattern in _PATTERNS.values()))
_UNITS = {
    **dict.fromkeys(("°C", "°F"), "temperature"),
    **dict.fromkeys(("hPa", "mbar", "kPa", "inHg"), "pressure"),
    **dict.fromkeys(("W", "kW"), "power"),
    **dict.fromkeys(("Wh", "kWh"), "energy"),
    **dict.fromkeys(("ppm", "ppb", "µg/m³"), ""),
    **{"%": "humidity", "lx": "illuminance", "V": "voltage", "mV": "voltage", "dBm": "signal"},
}
_UNIT_SPELLINGS = {"c": "°C", "f": "°F", "%rh": "%", "%h": "%", "lux": "lx", "volts": "V"}
# About the device, not about its surroundings. These are read only when asked for, or alone.
_HOUSEKEEPING = ("battery", "signal", "uptime", "panel", "supply voltage")
_OTHER = "other"
_ALL = "all"  # for names that only sound like quantities


class MixedQuantitiesError(InputError):
    """`choices` are the words for --quantity, one of which must be given."""

    def __init__(self, choices: list[str], where: str = "") -> None:
        super().__init__(f"{where}mixes {listed(choices, 20)}: pick one with --quantity NAME")
        self.choices = choices


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z]{3})(?=\d)", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


@functools.lru_cache(maxsize=1 << 12)
def quantity_in(name: str) -> str:
    """The quantity that a name speaks of. The last wins, as in temperature_sensor_battery."""
    words = _words(re.sub(r"(?<=.)[(\[].*", "", name))
    if not _ANY_WORD.search(words):
        return ""
    found = [
        (hit.start(), kind) for kind, each in _PATTERNS.items() for hit in each.finditer(words)
    ]
    return max(found)[1]


def is_quantity(name: str) -> bool:
    """Whether a name says what is measured and nothing more."""
    bare = _words(re.sub(r"(?<=.)[(\[].*", "", name))
    is_word = re.fullmatch(r"(air|relative|rel)? *(c|f|avg|mean)?", _ANY_WORD.sub("", bare).strip())
    return (
        bool(is_word and quantity_in(name))
        or (len(name) > 1 and usual_unit(name) in _UNITS)
        or name == "%"
    )


def is_extreme(name: str) -> bool:
    """Whether a name is that of a quantity's highest or lowest value, such as `Hi Temp`."""
    rest, found = re.subn(r"\b(hi|high|lo|low|max|min)(imum)?\b", "", _words(name))
    return found == 1 and is_quantity(rest.strip())


def _unit_key(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("μ", "u")
    return re.sub(r"deg(rees?)?|[°\s^]|elsius|ahrenheit", "", text).replace(".m-3", "/m3")


def usual_unit(unit: str) -> str:
    """One spelling for Deg C, ℃ and °C."""
    return _USUAL_UNITS.get(_unit_key(unit), unit)


_USUAL_UNITS = {_unit_key(unit): unit for unit in _UNITS} | _UNIT_SPELLINGS


def unit_in(name: str) -> str:
    """The unit in a column's name, as in `kitchen (°C)`. `pier (C)` and `pier (W)` are places."""
    found = re.search(r"[(\[\uff08]([^()\[\]]{2,12}|[%℃℉])[)\]\uff09]$", name)
    return found[1] if found and usual_unit(found[1]) in _UNITS else ""


def answers_to(wanted: str, name: str) -> bool:
    is_synonym = is_quantity(wanted) and quantity_in(wanted) == quantity_in(name) != ""
    return _is_spelt_alike(wanted, name) or is_synonym


def _is_spelt_alike(one: str, other: str) -> bool:
    """But PM1.0 is not PM10."""
    return one == other or (
        plain(one) == plain(other) != "" and quantity_in(one) == quantity_in(other)
    )


def tell_quantities(series: list[Series]) -> None:
    """Where a file does not say, go by names and units, if most of the series have telling ones."""
    for each in series:
        each.unit = each.unit and usual_unit(each.unit)
    guesses = {
        each: quantity_in(each.id) or _UNITS.get(each.unit) or each.unit
        for each in series
        if not each.quantity
    }
    counts = Counter(guesses.values())
    telling = [guess for guess in guesses.values() if guess and guess not in _HOUSEKEEPING]
    # A voltage here and there is that of a supply.
    if is_supply := 3 * counts["voltage"] <= len(guesses):
        telling = [guess for guess in telling if guess != "voltage"]
    # Among `kitchen` and `hall`, `attic temp` is no other quantity. But plain `humidity` is.
    bare = {guess for each, guess in guesses.items() if each.is_nameless} & set(telling)
    is_mixed = (len(set(telling)) > 1 and 2 * len(telling) >= counts[""]) or (
        bare - {"temperature"}
        and any(not guess and not each.is_nameless for each, guess in guesses.items())
        and len({each.file for each in guesses}) == 1
    )
    for each, guess in guesses.items():
        if is_supply and guess == "voltage":
            each.quantity = "supply voltage"
        elif is_mixed or guess in _HOUSEKEEPING or each.unit or not counts[""]:
            each.quantity = guess or _OTHER


def to_celsius(series: list[Series], notes: list[str]) -> None:
    """Most devices send °C, whatever unit a recorder keeps."""
    in_celsius = {each.id for each in series if each.unit == "°C"}
    for each in series:
        if each.unit == "°F" and each.id not in in_celsius:
            _convert(each, "°C", notes)


def to_latest_unit(series: list[Series], notes: list[str]) -> None:
    """A sensor whose unit has changed is read in its latest one.

    A logger that writes every reading in two units is left as it is.
    """
    timed = (each for each in series if each.id and each.unit and each.values.size)
    for group in grouped(timed, lambda each: (each.id, each.quantity)):
        latest = max(group, key=lambda each: each.times.ticks.max())
        for each in group:
            is_other = each.unit != latest.unit and can_convert(each.unit, latest.unit)
            if is_other and np.isin(each.times.ticks, latest.times.ticks).mean() < 0.5:
                _convert(each, latest.unit, notes)


def _convert(series: Series, unit: str, notes: list[str]) -> None:
    # 85 is an ordinary reading in any unit but °C.
    is_code = is_failure_code(series.values) & (series.values != 85)
    values = converted(series.values, series.unit, unit)
    decimals = 3 if unit.startswith("°") else 6
    series.values = np.where(is_code, series.values, values.round(decimals))
    notes.append(f"converted {series.unit} to {unit}")
    series.unit = unit


def named_after_quantities(series: list[Series], name: Callable[[Series], str]) -> None:
    """Where names usually say the quantity, what is named otherwise is another one."""
    guesses = [each.quantity or quantity_in(name(each)) for each in series]
    telling = sum(bool(guess) and not is_housekeeping(guess) for guess in guesses)
    if telling >= guesses.count(""):
        for each, guess in zip(series, guesses, strict=True):
            each.quantity = guess or each.unit or _OTHER


def is_housekeeping(quantity: str) -> bool:
    return quantity in _HOUSEKEEPING or quantity_in(quantity) in _HOUSEKEEPING


def one_quantity(series: list[Series], wanted: str | None, notes: list[str]) -> list[Series]:
    """The series of the quantity that is wanted, or of the only one that there is."""
    if wanted == _ALL and len({(each.id, each.quantity) for each in series}) == len(
        {each.id for each in series} - {""}
    ):
        return series
    kept = _matching(series, wanted) if wanted else []
    if wanted and not kept:
        if all(each.quantity for each in series):
            raise InputError(
                f"has no quantity {quoted(wanted)}, only {listed(_choices(series), 20)}"
            )
        notes.append("names no quantity, so --quantity does not apply")
    kept = kept or [each for each in series if not is_housekeeping(each.quantity)] or series
    kinds = sorted({each.quantity for each in kept} - {""})
    if len(kinds) > 1 and not (wanted and all(answers_to(kind, kinds[0]) for kind in kinds)):
        raise MixedQuantitiesError(_choices(kept))
    if len({each.unit for each in kept} - {""}) > 1:
        # A logger may write each reading in two units. Then the first will do.
        first = [each for each in kept if each.unit == kept[0].unit]
        if {each.id for each in first} - {""} != {each.id for each in kept}:
            raise MixedQuantitiesError(_choices(kept))
        kept = first
    if kept[0].unit == "°F":
        notes.append("is in °F: if your devices send °C, pass --quantity 'temperature (°C)'")
    if left := set(series) - set(kept):
        names = sorted({_choice(each) if wanted else each.id or each.quantity for each in left})
        notes.append(f"left out what measures something else: {listed(names)}")
    return kept


def _choice(series: Series) -> str:
    return f"{series.quantity} ({series.unit})" if series.unit else series.quantity or series.id


def _choices(series: list[Series]) -> list[str]:
    """Words for --quantity, each of which picks one quantity in one unit."""
    kinds = {(each.quantity, each.unit): each for each in series if each.quantity}
    units = Counter(quantity for quantity, unit in kinds if unit)
    names = {name if units[name] < 2 else _choice(each) for (name, _), each in kinds.items()}
    return sorted(names)


def _matching(series: list[Series], wanted: str) -> list[Series]:
    """By the first of these that fits any: name, synonym, unit, a word of the id."""
    tests: list[Callable[[Series], bool]] = [
        lambda each: wanted in (each.quantity, _choice(each)),
        lambda each: _is_spelt_alike(wanted, each.quantity),
        lambda each: answers_to(wanted, each.quantity),
        lambda each: usual_unit(wanted) == each.unit,
        lambda each: (
            each.values.size > 0
            and f" {_words(wanted)} " in f" {_words(each.quantity)} {_words(each.id)} "
        ),
    ]
    return next(filter(None, (list(filter(test, series)) for test in tests)), [])


def nature_in(series: list[Series], wanted: str | None) -> Nature:
    """What the names say of the quantity, as far as the readings bear it out."""
    series = list(sample_of(series))
    told = {nature_of(f"{each.quantity} {each.id} {each.unit}", wanted) for each in series}
    nature = told.pop() if len(told) == 1 else nature_of(wanted, series[0].quantity)
    sensors = [each.values[:5000] for each in series]
    sensors = [own[np.isfinite(own) & ~is_failure_code(own)] for own in sensors]
    values = np.concatenate(sensors)
    low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 0)
    moves = np.concatenate([np.diff(own) for own in sensors])
    if nature.low is None and _wraps_round(values, moves):
        return nature_of("direction")
    if nature.kind == "counter" and np.sum(moves < 0) > np.sum(moves > 0) / 4:
        nature = Nature(low=0.0)  # the amount of each interval, not a running total
    # A name can mislead, as "Battery Park" does.
    is_belied = high > 1.1 * nature.high or (nature.kind == "field" and nature.low == 0 > low + 5)
    return Nature() if is_belied else nature


def _wraps_round(values: Floats, moves: Floats) -> bool:
    """Whether the values stay within the compass, and leap only as a turn through north does.

    A peak of dust leaps too, but more often half as far, which for a wind is a rare reversal.
    """
    sizes = np.abs(moves)
    through_north = np.count_nonzero(sizes > 315)
    reversals = np.count_nonzero((sizes > 135) & (sizes < 225))
    return bool(through_north > reversals + 2 and values.min() >= 0 and values.max() <= 360)
