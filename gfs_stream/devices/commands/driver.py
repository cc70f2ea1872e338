from gfs_stream.devices.driver import Command as Command
from gfs_stream.devices.driver import Driver as Driver
from gfs_stream.devices.driver import Listener as Listener
from gfs_stream.devices.driver import Reply as Reply
from gfs_stream.devices.driver import Reporting as Reporting
