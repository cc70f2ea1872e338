"""The schedule for a field that is remembered: every tick, ask where least is known.

What is left to know does not depend on what readings say, so the same choice can be run ahead. That
gives appointments to devices that sleep, and periods to those that keep one.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.learning.learner import WARM_UP
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.quantity import Quantity
from gfs_stream.engine.roster import Roster
from gfs_stream.engine.schedule.appointments import Appointments
from gfs_stream.engine.schedule.duty import Duty
from gfs_stream.engine.schedule.greedy import Market, Stake, pick, take
from gfs_stream.engine.schedule.interface import Choice, Schedule
from gfs_stream.engine.schedule.periods import Periods
from gfs_stream.engine.schedule.waking import Waking

_FEWEST_WITHOUT_MEMORY = 3  # readings, for a field and a check on it
_DAY, _USUAL_TICK = 86_400, 300
_LEARNED_PER_SLEPT = 8
_SENTRY_TURN = 16  # ticks; keeping watch costs each node no more than one reading in so many
_PATIENCE = 3  # times a device's own gap between reports


class Turns(Schedule):
    per_node = ("_members", "unheard", "_gaps")
    parts = ("duty", "_waking", "_appointments", "_periods")

    def __init__(
        self, quantities: Sequence[Quantity], roster: Roster, policy: Policy, costs: Floats
    ) -> None:
        self._quantities, self._roster, self._policy = quantities, roster, policy
        count = len(costs)
        self.duty = Duty(policy, costs, roster.allowed, any(q.remembers for q in quantities))
        self._waking, self._appointments = Waking(count), Appointments(count)
        self._periods = Periods(count, policy.max_commands, _DAY / (policy.tick or self._step))
        self._members, self._eligible = np.zeros((2, count), bool)
        self.unheard, self._gaps = np.zeros(count, np.intp), np.zeros(count)

    @property
    def determined(self) -> bool:
        return bool(self._members.any()) or all(q.remembers for q in self._quantities)

    @property
    def problems(self) -> dict[str, str]:
        return self.duty.problems(self._eligible, self._members, self._roster.included)

    def resume(self, nodes: Indices) -> None:
        self._members = self._mask(nodes)

    def choose(self, eligible: Mask, elapsed: int) -> Choice:
        kind, duty, before = self._roster.controlled_by, self.duty, self._members
        if elapsed > 1:
            duty.charge(NO_NODES, elapsed - 1)
        self._appointments.advance(elapsed)
        self.unheard = self.unheard + elapsed
        self._roster.overdue = self._overdue()
        self._eligible = eligible = eligible & ~self._roster.overdue
        duty.share_out(eligible, self._roster.batteries)

        stakes = self._stakes()
        due = kind("ahead") & self._appointments.due & eligible
        coming = due | (kind("interval") & self._periods.expected(self.unheard) & eligible)
        take(stakes, np.flatnonzero(coming))
        nodes, early = np.flatnonzero(coming), NO_NODES
        if (listening := eligible & kind("now")).any():
            nodes = np.append(self._call(stakes, listening, len(nodes)), nodes)
            early = self._call_early(stakes, listening, nodes)
        self._members = self._mask(np.append(nodes, early))
        duty.note_share(len(nodes) / max(int(eligible.sum()), 1))

        waits = periods = None
        if kind("ahead").any():
            ahead = self._ahead(stakes, nodes, listening | due)
            waits = self._appointments.offer(due, ahead, self._longest_appointment())
        if kind("interval").any():
            ahead = self._ahead(stakes, nodes, eligible & ~kind("none"))
            has_goal = any(stake.goal is not None for stake in stakes)
            steered = kind("interval") & self._roster.allowed
            periods = self._periods.steer(steered, ahead, duty, has_goal, elapsed)

        booked = kind("ahead") & (self._appointments.waits > 0)
        unasked = np.flatnonzero(eligible & ~(kind("now") | booked | self._members))
        added = int((self._members > before).sum())
        replaced = min(added, int((before > eligible).sum()))
        improved = min(added - replaced, int(((before & eligible) > self._members).sum()))
        objective = min(sum(stake.outlook.error for stake in stakes), 1e100)
        awaited = np.append(nodes, unasked)
        return Choice(
            np.append(nodes, early), awaited, replaced, improved, objective, waits, periods
        )

    def settle(self, used: Indices, heard: Indices) -> None:
        was_heard = self._mask(heard)
        self._waking.observe(self._members & self._roster.controlled_by("now"), was_heard)
        self._appointments.settle(was_heard)
        self.duty.charge(used)
        self.duty.idle[self._members] = 0
        self._gaps[heard] = np.maximum(0.9 * self._gaps[heard], self.unheard[heard])
        self.unheard[heard] = 0
        self._roster.overdue = self._roster.overdue & ~was_heard

    def rehearse(self, ticks: int) -> Iterator[tuple[Indices, Stake]]:
        """After a `choose`: the coming selections if every node answers, and what each leaves."""
        stakes, nodes = self._stakes(), np.flatnonzero(self._members)
        take(stakes, nodes)
        steps = self._run_ahead(stakes, nodes, self._eligible, counts_turns=True)
        return ((nodes, stakes[0]) for nodes, stakes in itertools.islice(steps, ticks))

    @property
    def _step(self) -> float:
        """What an external tick lasts, as far as anyone knows."""
        model = self._quantities[0].model
        return (model and model.dynamics and model.dynamics.step) or _USUAL_TICK

    def _stakes(self) -> list[Stake]:
        return [Stake(q.outlook(), int(q.measured.sum()), q.goal) for q in self._quantities]

    def _call(self, stakes: list[Stake], free: Mask, coming: int) -> Indices:
        """The listening nodes that should report now. One that was called stays until it does."""
        waking, duty, budget = self._waking, self.duty, self._policy.budget
        delays = waking.delays
        pending = free & (waking.waited > 0) & (waking.waited >= delays)
        ready = pending | (free & (waking.waited == 0) & (waking.awake | (delays == 0)))
        rechecks = np.concatenate([quantity.rechecks for quantity in self._quantities])
        rechecks = rechecks[~duty.overdrawn[rechecks]]
        room = len(free) if budget is None else max(budget - coming, 0)
        forced = self._forced(duty, ready, np.flatnonzero(pending), rechecks)[:room]
        # Readings that are overdue may never come.
        take(stakes, forced[(waking.waited <= delays)[forced]])
        market = self._market(duty, ready & ~self._mask(forced))
        picked, gains = self._pick(stakes, market, forced, self._members & ready, coming, duty)
        duty.note_gains(gains)
        return np.concatenate([forced, picked])

    def _call_early(self, stakes: list[Stake], free: Mask, nodes: Indices) -> Indices:
        """The nodes that take some ticks to wake, and must be called now for their turn.

        They do not count against the budget until they are due, since it is one of readings.
        """
        waking, duty, reporting = self._waking, self.duty.copy(), self._mask(nodes)
        delays = waking.delays * free
        on_their_way = free & (waking.waited > 0) & ~reporting
        asleep = free & ~(self._members | reporting)
        called = [np.flatnonzero(on_their_way)]
        for wait in range(1, int(delays.max(initial=0)) + 1):
            duty.charge(nodes)
            stakes, staying = [stake.later() for stake in stakes], self._mask(nodes) & free
            arriving = on_their_way & (delays - waking.waited == wait)
            ready = staying | arriving | (asleep & (delays <= wait))
            forced = self._forced(duty, ready, np.flatnonzero(arriving))[: self._policy.budget]
            take(stakes, forced)
            market = self._market(duty, ready & ~self._mask(forced))
            nodes = np.append(
                forced, self._pick(stakes, market, forced, staying | arriving, 0, duty)[0]
            )
            called.append(nodes[asleep[nodes] & (delays[nodes] == wait)])
            asleep[nodes] = False
        return np.concatenate(called)

    def _forced(self, duty: Duty, free: Mask, *more: Indices) -> Indices:
        """The nodes to ask whatever they gain, the most pressing first."""
        groups = [self._roster.included, *more, duty.overslept(free)]
        # Nothing values a node that no quantity has heard of yet.
        wanted = ~np.any([quantity.measured for quantity in self._quantities], axis=0)
        if self._policy.budget is None or self._policy.target_error:
            wanted |= np.any([quantity.strangers for quantity in self._quantities], axis=0)
            wanted |= (duty.costs == 0) & (self._policy.budget is None)
        needed = np.flatnonzero(wanted)
        groups.append(needed[np.argsort(-duty.idle[needed], kind="stable")])
        nodes = np.concatenate(groups)
        return np.array(list(dict.fromkeys(nodes[free[nodes]].tolist())), np.intp)

    def _market(self, duty: Duty, free: Mask) -> Market:
        # A cap that the user set stands above a target, but a budget is always filled.
        is_firm = self._policy.max_duty != "auto" and self._policy.target_error
        prices = duty.prices(max(map(self._persistence, self._quantities)))
        return Market(free & ~duty.overdrawn if is_firm else free, prices, duty.overdrawn)

    def _persistence(self, quantity: Quantity) -> float:
        if not quantity.remembers or not (dynamics := quantity.model and quantity.model.dynamics):
            return float(quantity.remembers)
        return float(dynamics.persistence.mean() ** dynamics.steps_in(self._policy.tick))

    def _pick(
        self,
        stakes: list[Stake],
        market: Market,
        forced: Indices,
        staying: Mask | None,
        coming: int,
        duty: Duty,
    ) -> tuple[Indices, list[float]]:
        """Within a budget, a turn is an exchange, and only K0 of those replace `staying` nodes."""
        budget, taken = self._policy.budget, coming + len(forced)
        if budget is not None and staying is not None:
            vacant = max(budget - coming - int(staying.sum()), 0)
            newcomers = self._policy.max_exchanges + vacant - int((~staying[forced]).sum())
            market = replace(market, members=staying, newcomers=max(newcomers, 0))
        least = 0 if all(q.remembers for q in self._quantities) else _FEWEST_WITHOUT_MEMORY
        picked, gains = pick(stakes, market, least - taken, (budget or len(market.free)) - taken)
        idle = duty.idle[free := np.flatnonzero(market.free)]
        lull = duty.idle.min() + 1
        if not (taken or len(picked)) and len(free) and lull * self._eligible.sum() >= _SENTRY_TURN:
            # If everyone slept at once, nobody would see a calm field wake up.
            take(stakes, picked := free[[idle.argmax()]])
        return picked, gains

    def _ahead(self, stakes: list[Stake], nodes: Indices, free: Mask) -> Iterator[Indices]:
        return (chosen for chosen, _ in self._run_ahead(stakes, nodes, free))

    def _run_ahead(
        self, stakes: list[Stake], nodes: Indices, free: Mask, counts_turns: bool = False
    ) -> Iterator[tuple[Indices, list[Stake]]]:
        """The coming ticks, choosing among the `free` nodes, and others once they have been due."""
        duty, kind, free = self.duty.copy(), self._roster.controlled_by, free.copy()
        for wait in itertools.count(1):
            duty.charge(nodes)
            stakes = [stake.later() for stake in stakes]
            due = kind("ahead") & (self._appointments.waits == wait)
            periodic = kind("interval") & self._periods.expected(self.unheard + wait)
            coming = np.flatnonzero((due | periodic) & self._eligible & ~free)
            room = max((self._policy.budget or len(free)) - len(coming), 0)
            forced = self._forced(duty, free)[:room]
            take(stakes, np.concatenate([coming, forced]))
            market = self._market(duty, free & ~self._mask(forced))
            staying = self._mask(nodes) if counts_turns else None
            picked, gains = self._pick(stakes, market, forced, staying, len(coming), duty)
            duty.note_gains(gains)
            if wait == 1 and not counts_turns:
                self.duty.note_gains(gains)
            nodes = np.concatenate([coming, forced, picked])
            free |= due & self._eligible
            yield nodes, stakes

    def _longest_appointment(self) -> int:
        """A sleep cannot be taken back, so for a target a young model may grant only short ones."""
        logs = [len(q.learner.log) for q in self._quantities if q.learner and q.goal is not None]
        return min(
            [self.duty.max_sleep, *(max(ticks, WARM_UP) // _LEARNED_PER_SLEPT for ticks in logs)]
        )

    def _overdue(self) -> Mask:
        """Devices that cannot be asked, and are long past the time when they should have spoken."""
        kind, patience = self._roster.controlled_by, self._policy.silent_ticks
        if not patience:
            return self._mask(NO_NODES)
        gaps = np.maximum(self._gaps, self._periods.periods)
        # Without a period of ours, a device may well be reporting on change.
        unsteered = self.duty.max_sleep * np.where(self._roster.on_change, _PATIENCE, 1)
        least = np.where(self._periods.periods > 0, 0, unsteered)
        unpunctual = self.unheard > np.maximum(_PATIENCE * gaps, least) + patience
        # One lost reading goes unanswered, and the device may then sleep as long again.
        missed = self._appointments.waits <= -patience - self._gaps
        return np.where(kind("ahead"), missed, unpunctual & ~kind("now"))

    def _mask(self, nodes: Indices) -> Mask:
        mask = np.zeros(len(self._roster.allowed), bool)
        mask[nodes] = True
        return mask
