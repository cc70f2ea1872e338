"""`python -m gfs_sim.tethered FOLDER ARGUMENTS`: `gfs-stream ARGUMENTS`, while its parent lives.

The parent holds our standard input open, and the system closes it however the parent ends. Then
nobody else is left to stop the daemon, or to remove the temporary FOLDER.
"""

import os
import shutil
import sys
import threading


def _end_with_parent(folder: str) -> None:
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)  # its broker has gone too, so there is nobody to say goodbye to


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, args=[sys.argv.pop(1)], daemon=True).start()

    from gfs_stream.cli import main

    main()
