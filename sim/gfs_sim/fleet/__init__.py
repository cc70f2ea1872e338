"""Devices that behave as physical ones do, played against the daemon.

They are written from each system's documentation, and share no code with `gfs_stream.devices`, so
that they check it. No physical device was run.
"""
