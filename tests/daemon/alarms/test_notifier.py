from gfs_stream.daemon.alarms.notifier import Notifier
from gfs_stream.daemon.app.stepped import SteppedClock
from gfs_stream.daemon.core.events import Event

HOUR = 3600


class Phone:
    def __init__(self):
        self.clock = SteppedClock(0.0)
        self.works = True
        self.got, self.outcomes = [], []
        self.notifier = Notifier("farm", self._send, self.clock, self.outcomes.append)

    def _send(self, title, body, done):
        if self.works:
            self.got.append((self.clock.now, title, body))
        done(self.works)

    def tell(self, active, *nodes, kind="below"):
        limit = 0.0 if kind == "below" else None
        self.notifier.add(
            Event(0, 0.0, node, None, kind, active, 1.0, True, f"{node} {active}", limit)
            for node in nodes
        )

    def wait(self, seconds):
        clock = self.clock
        end = clock.now + seconds
        while clock.timers and clock.timers[0].due <= end:
            timer = clock.timers.pop(0)
            clock.now = timer.due
            timer.callback()
        clock.now = end

    @property
    def bodies(self):
        return [body for *_, body in self.got]


def test_fifty_sensors_that_go_together_make_one_short_notification_with_crossings_first():
    phone = Phone()
    for node in range(50):
        phone.tell(True, f"n{node}", kind="missing")
        phone.wait(0.05)
    phone.tell(True, "plot3")
    phone.wait(HOUR)
    ((time, title, body),) = phone.got
    assert (time, title) == (3, "gfs-stream farm: 50 nodes missing; plot3 too low")
    assert body.splitlines()[:2] + body.splitlines()[20:] == [
        "plot3 True",
        "n0 True",
        "And 31 more.",
    ]


def test_sensors_that_go_one_by_one_make_few_and_delay_no_frost():
    phone = Phone()
    for node in range(50):
        phone.tell(True, f"n{node}", kind="missing")
        phone.wait(72)
    assert len(phone.got) == 4
    phone.tell(True, "plot3")
    phone.wait(3)
    assert phone.bodies[-1].startswith("plot3 True")
    assert phone.notifier.unsent == []


def test_a_flapping_sensor_makes_few_and_is_not_called_well_until_it_is():
    phone = Phone()
    for _ in range(200):
        for active in True, False:
            phone.tell(active, "a")
            phone.wait(300)
    assert phone.bodies == ["a True", "a False", "a True"]
    phone.wait(4 * HOUR)
    assert phone.bodies[3:] == ["a False"]


def test_each_night_s_frost_is_told_at_once_and_so_is_a_crossing_that_is_already_over():
    phone = Phone()
    for _ in range(7):
        phone.tell(True, "a")
        phone.tell(False, "a")
        phone.wait(24 * HOUR)
    assert [(time % HOUR, body) for time, _, body in phone.got] == [(3, "a True\na False")] * 7


def test_a_failing_recipient_is_tried_for_an_hour_and_each_event_gets_its_own_hour():
    phone = Phone()
    phone.works = False
    phone.tell(True, "early")
    phone.wait(0.9 * HOUR)
    phone.tell(True, "late")
    phone.wait(0.2 * HOUR)
    assert phone.outcomes.count("dropped") == 1 and len(phone.outcomes) < 40
    phone.works = True
    phone.wait(120)
    assert phone.bodies == ["late True"]
    assert not phone.clock.timers
