"""`python -m gfs_stream` is the `gfs-stream` command."""

from gfs_stream.cli import main

if __name__ == "__main__":
    main()
