from gfs_stream.daemon.transport.probe import AnotherDaemon as AnotherDaemon
from gfs_stream.daemon.transport.session import BrokerFault as BrokerFault
