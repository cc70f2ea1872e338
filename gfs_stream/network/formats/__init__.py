"""The formats of a network. Any that is not listed here is read as a table."""

from gfs_stream.network.formats import arrays, geojson, gis, graph_documents, matrix_market

READERS = {
    "NumPy": arrays.read,
    "Matrix Market": matrix_market.read,
    "XML": graph_documents.read,
    "GML": graph_documents.read,
    "JSON": geojson.read,
} | dict.fromkeys(gis.SUFFIXES, gis.read)
