"""`gfs-stream release`, as a user runs it."""

import subprocess
import sys


def release(broker, *arguments):
    command = [sys.executable, "-m", "gfs_stream", "release", "--broker", broker.url]
    return subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True)
