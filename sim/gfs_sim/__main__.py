"""`python -m gfs_sim` is the `gfs-sim` command."""

from gfs_sim.cli import main

if __name__ == "__main__":
    main()
