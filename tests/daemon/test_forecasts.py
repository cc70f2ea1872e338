"""`--forecast` and its topic, on the stepped daemon."""

import numpy as np
import pytest

from gfs_stream import InputError
from tests.daemon.alarms.test_events import NODES, ROOT, Farm


def test_the_forecast_is_published_and_withdrawn_when_it_would_be_misread(tmp_path):
    farm = Farm(tmp_path, config='forecast = "50m"')
    farm.play(30)
    forecast, field = farm.json("forecast"), farm.json("field")
    assert forecast["tick"] == field["tick"]
    assert len(forecast["ticks"]) == 24 and forecast["ticks"][::23] == [3, 50]
    assert np.shape(forecast["values"]) == (24, len(NODES))
    assert np.abs(np.subtract(forecast["values"][0], field["values"])).max() < 2
    assert (np.diff(forecast["std"][::23], axis=0) > 0).all()
    assert farm.daemon.view.quantities[0].forecast.values.tolist() == forecast["values"]

    farm.send("g", 8)
    farm.wait(60)
    assert len(farm.json("nodes")["nodes"]) == 7 and farm.retained[ROOT + "forecast"] == b""
    farm.play(1, g=8)
    assert np.shape(farm.json("forecast")["values"]) == (24, 7)

    farm.configure("")
    farm.daemon.reload(farm.setup())
    farm.play(2)
    assert farm.retained[ROOT + "forecast"] == b""
    farm.daemon.stop()


def test_a_forecast_without_memory_is_refused(tmp_path):
    with pytest.raises(InputError, match="--forecast needs memory"):
        Farm(tmp_path, "--forecast=1h", "--no-memory")
