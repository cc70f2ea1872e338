from gfs_stream.devices.families.tasmota import DeepSleep as DeepSleep
