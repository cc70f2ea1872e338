"""The names that people give to columns of ids, positions, edges, times and readings."""

import functools
import re
import unicodedata


class Role:
    """What a column holds. `name` is its word in `--column`; the patterns come best first."""

    def __init__(self, name: str, *patterns: str) -> None:
        self.name = name
        self.patterns = [re.compile(pattern) for pattern in patterns]

    def fits(self, name: str) -> bool:
        return any(pattern.fullmatch(plain(name)) for pattern in self.patterns)


@functools.lru_cache(maxsize=1 << 17)
def plain(name: str) -> str:
    """A column's name without case, accents, punctuation or a unit in brackets."""
    bare = re.sub(r"(?<=.)[(\[].*", "", name[:200])
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", bare).casefold())


_THING = "(node|sensor|station|site|mote|device|location|detector|vertex|capteur|estacion|poste)s?"
_KEY = "(id|number|num|no|nr|code)"
_OF = "(decimal|gps|geo|geogr?|station|site|sensor|node|wgs84)?"
_DEGREES = "(deg|degrees?|dd|dms|dec|decimal|wgs84|n|north|e|east)*"
_AXIS = "(pos|position|coord|coordinate|loc|location|point|graphics|utm|lambert(ii|93)?|k?m)*"
_END = "(node|vertex|station|sensor)?(id)?"
_WHEN = "(time(stamp)?|date(time)?|datum|zeit(stempel|punkt)?|heure|horodat\\w+|fecha|hora|temps)+"
_ZONE = "(utc|gmt|local|iso|s|ms)?"

ID = Role(
    "id",
    f"{_THING}{_KEY}|{_KEY}(de)?{_THING}",
    "id|identifier|identifiant",
    f"{_THING}|numero|nummer|number|code|codigo|(entity|statistic|metadata)id|deveui|{_THING}index|samplingpoint(id)?",
    f"({_THING})?(name|label)|nom|nombre|nome|naam",
)
LAT = Role(
    "lat", f"{_OF}(lat|latitud(e|ine)?|breite(ngrad)?|breedtegraad|широта|纬度|緯度){_DEGREES}"
)
LON = Role(
    "lon",
    f"{_OF}(lon|lng|long|longitud(e|ine)?|lange(ngrad)?|laenge|lengtegraad|долгота|经度|経度)"
    f"{_DEGREES}",
)
X = Role("x", "x", f"{_AXIS}(x|easting|rechtswert){_AXIS}")
Y = Role("y", "y", f"{_AXIS}(y|northing|hochwert){_AXIS}")
Z = Role("z", "z", f"{_AXIS}z{_AXIS}")
SOURCE = Role("source", f"(source|src|from|origine?|start|von|quelle){_END}|(node|id)(1|a|from)")
TARGET = Role(
    "target", f"(target|dst|dest|destination|to|end|nach|ziel|cible){_END}|(node|id)(2|b|to)"
)
WEIGHT = Role(
    "weight", "(edge)?weights?|poids|gewicht|peso", "w|similarity|strength|affinity|value"
)
DISTANCE = Role(
    "distance",
    "(edge)?(dist|distance|distanz|distancia|entfernung|length|longueur|cost)"
    "(k?m|met(er|re)s|mi|miles)?|km",
)
TIME = Role(
    "time",
    f"{_ZONE}(reading|sample|observation|measurement|mess|unix|epoch)?{_WHEN}{_ZONE}",
    "ts|ticks?|(time)?step|epoch(ms|s)?|(created|recorded|observed|measured|received)at"
    "|last(changed|updated)(ts)?|startts|day|hour|year",
)
VALUE = Role("value", "values?|val|readings?|measurement|valeur|(mess)?wert|valor")

ENDS = (SOURCE, TARGET)
AXES = ((LON, LAT), (X, Y))
# A row that names one of these groups is a header.
HEADERS = (ENDS, *AXES, (TIME,))
