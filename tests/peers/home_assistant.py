"""The real Home Assistant. It listens on loopback alone, and connects only to the broker."""

import json
from pathlib import Path

from tests.peers.process import Peer, folder_of
from tests.peers.programs import HOME_ASSISTANT
from tests.support.waiting import free_port


class HomeAssistant(Peer):
    """`unit_system` is `metric` or `us_customary`. It can be stopped and started again."""

    def __init__(self, folder, broker, unit_system="metric", configuration=""):
        python = folder_of(HOME_ASSISTANT) / "bin/python"
        super().__init__(folder)
        (folder / "configuration.yaml").write_text(configuration)
        script = Path(__file__).with_name("home_assistant_core.py")
        # Isolated, so that it imports nothing of ours.
        self._command = [python, "-I", script, folder, str(broker.port), str(free_port())]
        self._command.append(unit_system)
        self._states = folder / "states.json"
        self.database = folder / "home-assistant_v2.db"

    def start(self):
        self._states.unlink(missing_ok=True)
        self.launch(self._command)
        self.wait_for(self._states.exists, "Home Assistant", 180)
        return self

    def states(self):
        """By entity id: its `state`, and its attributes."""
        return json.loads(self._states.read_text())

    def entity(self, entity_id, where=lambda _: True, **expected):
        """Wait until the entity has this `state` or these attributes, and return it."""

        def matching():
            found = self.states().get(entity_id, {})
            return found and expected.items() <= found.items() and where(found) and found

        try:
            return self.wait_for(matching, f"{entity_id} with {expected}")
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.states()}") from None


def near(value, tolerance=0.2):
    """For `HomeAssistant.entity`: whether the state is this number."""

    def is_near(entity):
        state = entity["state"]
        return state not in ("unknown", "unavailable") and abs(float(state) - value) <= tolerance

    return is_near
