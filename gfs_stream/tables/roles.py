"""What a column holds, going by its name."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from gfs_stream.tables.options import FileOptions

END_ROLES = ("source", "target")

_THING = "(node|sensor|station|site|mote|device|location|detector|vertex|capteur|estacion|poste)s?"
_KEY = "(id|number|num|no|nr|code)"
_OF = "(decimal|gps|geo|geogr?|station|site|sensor|node|wgs84)?"
_DEGREES = "(deg|degrees?|dd|dms|dec|decimal|wgs84|n|north|e|east)*"
_AXIS = "(pos|position|coord|coordinate|loc|location|point|graphics|utm|lambert(ii|93)?|k?m)*"
_END = "(node|vertex|station|sensor)?(id)?"
_WHEN = "(time(stamp)?|date(time)?|datum|zeit(stempel|punkt)?|heure|horodat\\w+|fecha|hora|temps)+"
_ZONE = "(utc|gmt|local|iso|s|ms)?"

# The patterns of a role, best first.
_NAMES = {
    "id": (
        f"{_THING}{_KEY}|{_KEY}(de)?{_THING}",
        "id|identifier|identifiant",
        f"{_THING}|numero|nummer|number|code|codigo|entityid|deveui",
        f"({_THING})?(name|label)|nom|nombre|nome|naam",
    ),
    "lat": (f"{_OF}(lat|latitud(e|ine)?|breite(ngrad)?|breedtegraad|широта|纬度|緯度){_DEGREES}",),
    "lon": (
        f"{_OF}(lon|lng|long|longitud(e|ine)?|lange(ngrad)?|laenge|lengtegraad|долгота|经度|経度)"
        f"{_DEGREES}",
    ),
    "x": ("x", f"{_AXIS}(x|easting|rechtswert){_AXIS}"),
    "y": ("y", f"{_AXIS}(y|northing|hochwert){_AXIS}"),
    "z": ("z", f"{_AXIS}z{_AXIS}"),
    "source": (f"(source|src|from|origine?|start|von|quelle){_END}|(node|id)(1|a|from)",),
    "target": (f"(target|dst|dest|destination|to|end|nach|ziel|cible){_END}|(node|id)(2|b|to)",),
    "weight": ("(edge)?weights?|poids|gewicht|peso", "w|similarity|strength|affinity|value"),
    "distance": (
        "(edge)?(dist|distance|distanz|distancia|entfernung|length|longueur|cost)"
        "(k?m|met(er|re)s|mi|miles)?|km",
    ),
    "time": (
        f"{_ZONE}(reading|sample|observation|measurement|mess)?{_WHEN}{_ZONE}",
        "ts|ticks?|(time)?step|epoch|unixtime|(created|recorded|observed|measured)at|day|hour|year",
    ),
    "value": ("values?|val|readings?|measurement|valeur|(mess)?wert|valor",),
    "quantity": ("variable|parameter|pollutant|metric|quantity|element|measurand|field",),
    "year": ("year|yr|yyyy|annee|jahr",),
    "month": ("month|mo|mois|monat",),
    "day": ("day|dy|jour|tag",),
    "hour": ("hour|hr|stunde",),
    "minute": ("minute",),
}
_PATTERNS = {role: [re.compile(name) for name in names] for role, names in _NAMES.items()}


@functools.lru_cache(maxsize=1 << 16)
def plain(name: str) -> str:
    """A column's name without case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=.)[(\[].*", "", name[:200])
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", bare).casefold())


def chosen_columns(header: Sequence[str], role: str, options: FileOptions) -> list[int]:
    """The columns that the user gave this role."""
    names = [name for given, name in options.columns if given == role]
    exact = [column for name in names for column, cell in enumerate(header) if cell == name]
    loose = {plain(name) for name in names} - {""}
    return exact or [column for column, cell in enumerate(header) if loose and plain(cell) in loose]


def columns_for(header: Sequence[str], role: str, options: FileOptions) -> list[int]:
    """The columns that may have this role, likeliest first."""
    if chosen := chosen_columns(header, role, options):
        return chosen
    taken = {plain(name) for _, name in options.columns}
    return list(
        dict.fromkeys(
            column
            for pattern in _PATTERNS[role]
            for column, cell in enumerate(header)
            if pattern.fullmatch(name := plain(cell)) and name not in taken
        )
    )


def has_roles(header: Sequence[str], options: FileOptions, *groups: Sequence[str]) -> bool:
    """Whether the header names every role of one of the groups."""
    return any(all(columns_for(header, role, options) for role in group) for group in groups)
