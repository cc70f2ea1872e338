"""Has the real recorder keep some past hours, in which one sensor's unit changes from °F to °C.

Usage: home_assistant_past.py FOLDER MQTT_PORT HTTP_PORT START. From the Unix time START, each hour
is a degree warmer than the last. The recorder makes its statistics, and purges the early states.
"""

import asyncio
import runpy
import sys
from datetime import UTC, datetime
from pathlib import Path

from homeassistant.components.recorder import get_instance
from homeassistant.components.recorder.tasks import PurgeTask, StatisticsTask
from homeassistant.setup import async_setup_component

CORE = runpy.run_path(str(Path(__file__).with_name("home_assistant_core.py")))
HOURS = 8
SWITCHED = 2
PURGED = 4


async def record(folder, start):
    hass = await CORE["start"](folder, "metric")
    assert await async_setup_component(hass, "sensor", {})
    recorder = get_instance(hass)
    for time in range(start, start + 3600 * HOURS, 300):
        hour = (time - start) // 3600
        for name, unit in ("hall", "°C"), ("study", "°C" if hour >= SWITCHED else "°F"):
            value = 15 + hour if unit == "°C" else 59 + 1.8 * hour
            about = {"state_class": "measurement", "device_class": "temperature"}
            about["unit_of_measurement"] = unit
            hass.states.async_set(f"sensor.{name}", str(value), about, True, timestamp=time)
        recorder.queue_task(StatisticsTask(datetime.fromtimestamp(time, UTC), False))
        await recorder.async_block_till_done()
    before = datetime.fromtimestamp(start + 3600 * PURGED, UTC)
    recorder.queue_task(PurgeTask(before, False, False))
    await recorder.async_block_till_done()
    await hass.async_stop()


if __name__ == "__main__":
    folder, mqtt_port, http_port, start = sys.argv[1:]
    CORE["configure"](Path(folder), int(mqtt_port), int(http_port))
    asyncio.run(record(Path(folder), int(start)))
