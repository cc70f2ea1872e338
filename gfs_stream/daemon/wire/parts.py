from gfs_stream.daemon.context import Context
from gfs_stream.daemon.ingest.batch import CHANGES as CHANGES

Parts = Context
