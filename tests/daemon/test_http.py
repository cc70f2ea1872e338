import os

from tests.support.waiting import wait_until

BUG = """
from gfs_stream.engine.controller import Controller

close_tick = Controller.close_tick
Controller.close_tick = lambda self: close_tick(self) if self._tick >= 10 else 1 / 0
"""


def test_healthz_fails_while_every_tick_does(open_site, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BUG)
    paths = [str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]
    site = open_site(env={"PYTHONPATH": os.pathsep.join(paths)})
    for tick in range(4):
        assert site.daemon.get("/healthz")[0] == 200
        site.client.tick(tick)
    status, text = site.daemon.get("/healthz")
    assert status == 503 and "ZeroDivisionError" in text
    site.play(10)
    site.play(11)
    wait_until(lambda: site.daemon.get("/healthz")[0] == 200)
