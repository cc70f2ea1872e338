from gfs_stream.devices.families import driver_for as driver_for
