"""Telling formats by their content."""

import re
from pathlib import PurePath

TEXT = "text"

# Most of these have no reader, and are here to be refused by name.
_BINARY = {
    "NumPy": rb"\x93NUMPY",
    "Parquet": rb"PAR1",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "GeoPackage": rb"SQLite format 3\0.{52}GP",
    "SQLite": rb"SQLite format 3\0",
    "shapefile": rb"\0\0\x27\x0a",
    "dBase": rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f].{8}\0\0",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "NetCDF-4 or HDF": rb"\x89HDF|\x0e\x03\x13\x01",
    "GRIB": rb"GRIB...[\x01\x02]",
    "Arrow (Feather)": rb"ARROW1|FEA1",
    "Avro": rb"Obj\x01",
    "ORC": rb"ORC[\0-\x1f]",
    "MATLAB": rb"MATLAB \d",
    "R data": rb"RD[AX]\d\n|X\n\0\0\0",
    "DuckDB": rb".{8}DUCK[\0-\x7f]\0",
    "Access": rb".{4}Standard (Jet|ACE)",
    "RRDtool": rb"RRD\0",
    "TDMS": rb"TDSm",
    "Campbell binary (TOB)": rb'"TOB\d"',
    "HOBOware binary": rb"HOBO[\0-\x08\x80-\xff]",
    "FlatGeobuf": rb"fgb\x03",
    "PDF": rb"%PDF",
    "picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
    "tar": rb".{257}ustar",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
}
_TEXT = {
    "Matrix Market": r"%%?MatrixMarket",
    "KML": r"(?=<)(?s:.*)<kml\b",
    "GPX": r"(?=<)(?s:.*)<gpx\b",
    "XML": r"<(\?xml|graphml|!--|!doctype|html)",
    "JSON": r'\{\s*"|\[\s*[{\[]',
    "GML": r"(?:(?:#|creator|version).*\n\s*+)*+graph\s*\[",
    "InfluxDB line protocol": r"(?:#.*\n)*+(\\ |\S)+ \w+=\S+ \d{10,19}\n",
}
# Content decides. These only bring a damaged file to the reader with the most useful message.
_SUFFIXES = {".json": "JSON", ".geojson": "JSON", ".gml": "GML", ".graphml": "XML"}


def binary_format(data: bytes) -> str | None:
    return next((name for name, start in _BINARY.items() if re.match(start, data, re.DOTALL)), None)


def zip_format(names: list[str]) -> str | None:
    """The format of a zip file that is one document, not a folder."""
    if not {"[Content_Types].xml", "mimetype"}.isdisjoint(names):
        return "workbook"
    return "NumPy" if all(name.endswith(".npy") for name in names) else None


def text_format(name: str, text: str) -> str:
    start = text[:10_000].lstrip()
    found = (kind for kind, pattern in _TEXT.items() if re.match(pattern, start, re.IGNORECASE))
    return next(found, _SUFFIXES.get(PurePath(name).suffix.lower(), TEXT))
