"""A real program as a process that a test starts and ends."""

import subprocess

import psutil

from tests.support.waiting import absent, wait_until


def folder_of(program):
    if not program.installed:
        absent(f"{program.name} is not installed: run `make peers`")
    return program.folder


class Peer:
    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.process = None

    @property
    def log(self):
        return (self.folder / "output.log").read_text()

    def launch(self, command, **options):
        with (self.folder / "output.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, **options
            )

    def wait_for(self, condition, what, timeout=60):
        """As `wait_until`, but a failure shows the program's log."""

        def holds():
            assert self.process.poll() is None, "the program ended"
            return condition()

        try:
            return wait_until(holds, what, timeout)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log[-4000:]}") from None

    def hosts(self):
        """Every address that the program now listens on or is connected to."""
        sockets = psutil.Process(self.process.pid).net_connections()
        return {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}

    def stop(self):
        self.process.terminate()
        self.process.communicate(timeout=60)

    def kill(self):
        if self.process is not None and self.process.poll() is None:
            self.process.kill()
            self.process.communicate()
