"""From messages to one batch a tick."""

from gfs_stream.daemon.ingest.batch import Change as Change
from gfs_stream.daemon.ingest.batch import Kind as Kind
from gfs_stream.daemon.ingest.batch import Nodes as Nodes
