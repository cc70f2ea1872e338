"""Greedy sensor scheduling: every tick, ask where a reading removes most error.

What is left to know does not depend on what readings say, so the same choice can be run ahead. That
gives appointments to devices that sleep, and periods to those that keep one.

A reading helps for as long as its node then rests. So, as in the Whittle index of a random walk, a
node's gain is weighted by the ticks since it was last read, as far as the field remembers them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.learning.learner import WARM_UP
from gfs_stream.engine.nodes.habits import MISSED_REPORTS
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.roster import Roster
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.scheduling.appointments import Appointments
from gfs_stream.engine.scheduling.duty import Duty
from gfs_stream.engine.scheduling.greedy import Candidates, ObjectiveTerm, pick, take
from gfs_stream.engine.scheduling.interface import Commands, Demand, Schedule
from gfs_stream.engine.scheduling.periods import Periods
from gfs_stream.engine.scheduling.waking import Waking
from gfs_stream.engine.snapshot import Keys

_FEWEST_WITHOUT_MEMORY = 3  # readings, for a field and a check on it
_LEARNED_PER_SLEPT = 8  # ticks; fewer would let a young model grant sleeps that it comes to regret
_SENTRY_TURN = 16  # ticks; keeping watch costs each node no more than one reading in so many
_AGE_POWER = 0.5  # the index has 1; less allows for neighbours, which keep a node known as it rests


class Turns(Schedule):
    """`unheard` counts the ticks since each node last reported."""

    per_node: ClassVar[Keys] = {"members": "_members", "unheard": "unheard", "gaps": "_gaps"}
    parts: ClassVar[Keys] = {
        "duty": "_duty",
        "waking": "_waking",
        "appointments": "_appointments",
        "periods": "_periods",
    }

    def __init__(
        self, quantities: Sequence[Demand], roster: Roster, policy: Policy, costs: Floats
    ) -> None:
        count = len(costs)
        self._quantities = quantities
        self._roster = roster
        self._policy = policy
        self._duty = Duty(policy, costs, roster.allowed, any(q.remembers for q in quantities))
        self._waking = Waking(count)
        self._appointments = Appointments(count, policy.spare_flash)
        day = policy.ticks_a_day(quantities[0].model)
        targets = np.array([policy.target_of(q.name) or 0.0 for q in quantities])
        self._periods = Periods(count, policy.max_commands, day, targets)
        self._members, self._eligible = np.zeros((2, count), bool)
        self.unheard = np.zeros(count, np.intp)
        self._gaps = np.zeros(count)  # the longest between a node's recent reports
        self._needed = NO_NODES
        self._persistence = 0.0
        self._safe_ticks = np.full(count, np.inf)

    @property
    def determined(self) -> bool:
        """With memory there is always a field."""
        return bool(self._members.any()) or all(q.remembers for q in self._quantities)

    @property
    def problems(self) -> dict[str, str]:
        """A cap on duty or a longest sleep that cannot be kept."""
        return self._duty.problems(self._eligible, self._members, self._roster.included)

    def resume(self, nodes: Indices) -> None:
        """Carry on from an earlier run's selection."""
        self._members = self._mask(nodes)

    def plan(self, eligible: Mask, elapsed: int) -> Commands:
        """Devices that come by themselves are counted first, and listening ones fill the rest."""
        roster = self._roster
        modes = roster.modes_in_use
        before = self._members
        if elapsed > 1:
            self._duty.charge(NO_NODES, elapsed - 1)
        self._appointments.advance(elapsed)
        self.unheard = self.unheard + elapsed
        if roster.has_own_timers or roster.overdue.any():
            roster.set_overdue(self._overdue(elapsed))
        eligible = eligible & ~roster.overdue
        self._eligible = eligible

        commands = Commands(NO_NODES, NO_NODES, 0, 0, 0.0)
        terms = self._terms()
        if modes - {Mode.PASSIVE, Mode.ON_CHANGE}:
            commands = self._take_turns(terms, elapsed)
        if Mode.ON_CHANGE in modes:
            wanted = {q.name: q.plan_threshold(elapsed) for q in self._quantities}
            thresholds = {name: change for name, change in wanted.items() if change is not None}
            commands = commands._replace(thresholds=thresholds, heartbeat=self._duty.max_sleep)

        self._members = members = self._mask(commands.nodes)
        booked = roster.in_mode(Mode.SCHEDULED) & (self._appointments.waits > 0)
        unasked = np.flatnonzero(eligible & ~(roster.in_mode(Mode.ON_DEMAND) | booked | members))
        added = np.count_nonzero(members & ~before)
        replaced = min(added, np.count_nonzero(before & ~eligible))
        return commands._replace(
            awaited=np.concatenate([commands.awaited, unasked]),
            replaced=int(replaced),
            improved=int(min(added - replaced, np.count_nonzero(before & eligible & ~members))),
            objective=min(sum(term.forecast.error for term in terms), 1e100),
        )

    def call_back(self, nodes: Indices) -> None:
        """Sleeping devices whose readings were a surprise are told to report again next tick."""
        # One that does not hear of this keeps the appointment that it would have had.
        self._gaps[nodes] = np.maximum(self._gaps[nodes], self._appointments.bring_forward(nodes))

    def settle(self, used: Indices, heard: Indices) -> None:
        """Charge the readings that were used, and note who was punctual."""
        was_heard = self._mask(heard)
        self._waking.observe(self._members & self._roster.in_mode(Mode.ON_DEMAND), was_heard)
        self._appointments.settle(was_heard)
        self._duty.charge(used)
        self._duty.idle[self._members] = 0
        self._gaps[heard] = np.maximum(0.9 * self._gaps[heard], self.unheard[heard])
        self.unheard[heard] = 0
        self._roster.overdue[heard] = False

    def rehearse(self, ticks: int) -> Iterator[tuple[Indices, ObjectiveTerm]]:
        """After a `plan`: the coming selections if every node answers, and what each leaves."""
        terms = self._terms()
        nodes = np.flatnonzero(self._members)
        take(terms, nodes)
        steps = self._run_ahead(terms, nodes, self._eligible, counts_turns=True)
        return ((nodes, terms[0]) for nodes, terms in itertools.islice(steps, ticks))

    def _terms(self) -> list[ObjectiveTerm]:
        return [quantity.objective() for quantity in self._quantities]

    def _take_turns(self, terms: list[ObjectiveTerm], elapsed: int) -> Commands:
        roster = self._roster
        duty = self._duty
        eligible = self._eligible
        duty.share_out(eligible, roster.batteries)
        self._needed = self._must_report()
        if safe := [ticks for q in self._quantities if (ticks := q.safe_ticks) is not None]:
            self._safe_ticks = np.min(safe, axis=0)
        self._persistence = max(map(self._persistence_of, self._quantities))

        due = roster.in_mode(Mode.SCHEDULED) & self._appointments.due & eligible
        nodes = (due | self._periodic(0)).nonzero()[0]
        take(terms, nodes)
        early = NO_NODES
        if (listening := eligible & roster.in_mode(Mode.ON_DEMAND)).any():
            delays = self._waking.delays
            nodes = np.concatenate([self._call(terms, listening, delays, len(nodes)), nodes])
            if delays.any() or self._waking.waited.any():
                early = self._call_early(terms, listening, delays * listening, nodes)
        duty.note_share(len(nodes) / (int(np.count_nonzero(eligible)) or 1))

        waits = periods = None
        if Mode.SCHEDULED in roster.modes_in_use:
            ahead = (chosen for chosen, _ in self._run_ahead(terms, nodes, listening | due))
            longest = self._longest_appointment()
            waits = self._appointments.offer(due, ahead, longest, self._safe_ticks)
        if Mode.PERIODIC in roster.modes_in_use:
            free = eligible & ~(roster.in_mode(Mode.PASSIVE) | roster.in_mode(Mode.ON_CHANGE))
            ahead = (chosen for chosen, _ in self._run_ahead(terms, nodes, free))
            has_goal = any(term.goal is not None for term in terms)
            periods = self._periods.steer(
                roster.in_mode(Mode.PERIODIC), ahead, duty, has_goal, elapsed, self._safe_ticks
            )
        return Commands(np.concatenate([nodes, early]), nodes, 0, 0, 0.0, waits, periods)

    def _periodic(self, wait: int) -> Mask:
        """The devices whose period brings them in so many ticks."""
        periodic = self._roster.in_mode(Mode.PERIODIC)
        if Mode.PERIODIC not in self._roster.modes_in_use:
            return periodic
        is_due: Mask = (self.unheard + wait) % np.maximum(self._real_periods, 1) == 0
        return periodic & (self._periods.periods > 0) & is_due & self._eligible

    @property
    def _real_periods(self) -> Floats:
        """A device may be unable to report as often as it is told to."""
        periods: Floats = np.fmax(self._periods.periods, self._roster.heartbeats)
        return periods

    def _call(
        self, terms: list[ObjectiveTerm], free: Mask, delays: Indices, coming: int
    ) -> Indices:
        """The listening nodes that should report now. One that was called stays until it does."""
        waited = self._waking.waited
        duty = self._duty
        budget = self._policy.budget
        pending = free & (waited > 0) & (waited >= delays)
        ready = pending | (free & (waited == 0) & (self._waking.awake | (delays == 0)))
        rechecks = [quantity.rechecks(self.unheard) for quantity in self._quantities]
        near_limits = np.flatnonzero(self._safe_ticks < 0)
        rechecks.append(near_limits[np.argsort(self._safe_ticks[near_limits], kind="stable")])
        room = len(free) if budget is None else max(budget - coming, 0)
        forced = self._forced(duty, ready, pending.nonzero()[0], *rechecks)[:room]
        # Readings that are overdue may never come.
        take(terms, forced[waited[forced] <= delays[forced]])
        picked, gains = self._pick(terms, duty, ready, forced, self._members & ready, coming)
        duty.note_gains(gains)
        return np.concatenate([forced, picked])

    def _call_early(
        self, terms: list[ObjectiveTerm], free: Mask, delays: Indices, nodes: Indices
    ) -> Indices:
        """The nodes that take some ticks to wake, and must be called now for their turn.

        They do not count against the budget until they are due, since it is one of readings.
        """
        waited = self._waking.waited
        duty = self._duty.copy()
        reporting = self._mask(nodes)
        on_their_way = free & (waited > 0) & ~reporting
        asleep = free & ~(self._members | reporting)
        called = [np.flatnonzero(on_their_way)]
        for wait in range(1, int(delays.max(initial=0)) + 1):
            duty.charge(nodes)
            terms = [term.later() for term in terms]
            staying = self._mask(nodes) & free
            arriving = on_their_way & (delays - waited == wait)
            ready = staying | arriving | (asleep & (delays <= wait))
            forced = self._forced(duty, ready, np.flatnonzero(arriving))[: self._policy.budget]
            take(terms, forced)
            picked, _ = self._pick(terms, duty, ready, forced, staying | arriving, 0)
            nodes = np.concatenate([forced, picked])
            called.append(nodes[asleep[nodes] & (delays[nodes] == wait)])
            asleep[nodes] = False
        return np.concatenate(called)

    def _must_report(self) -> Indices:
        """The nodes that no quantity knows yet, and with no budget those that cost nothing."""
        needed = np.ones(len(self.unheard), bool)
        for quantity in self._quantities:
            needed &= ~quantity.measured
        if self._policy.budget is None or self._policy.target_error:
            for quantity in self._quantities:
                needed |= quantity.newcomers
        if self._policy.budget is None:
            needed |= self._duty.costs == 0
        return needed.nonzero()[0]

    def _forced(self, duty: Duty, free: Mask, *more: Indices) -> Indices:
        """The nodes to ask whatever they gain, the most pressing first."""
        needed = self._needed
        if len(needed):
            needed = needed[np.argsort(-duty.idle[needed], kind="stable")]
        nodes = np.concatenate([self._roster.included, *more, duty.overslept(free), needed])
        return np.array(list(dict.fromkeys(nodes[free[nodes]].tolist())), np.intp)

    def _persistence_of(self, quantity: Demand) -> float:
        """The field's mean correlation from one tick to the next."""
        if not quantity.remembers or not (dynamics := quantity.model and quantity.model.dynamics):
            return float(quantity.remembers)
        mean = dynamics.persistence.sum() / len(dynamics.persistence)
        return float(mean ** dynamics.steps_in(self._policy.tick))

    def _pick(
        self,
        terms: list[ObjectiveTerm],
        duty: Duty,
        free: Mask,
        forced: Indices,
        staying: Mask | None,
        coming: int,
    ) -> tuple[Indices, list[float]]:
        """Within a budget, a turn is an exchange, and only K0 of those replace `staying` nodes."""
        policy = self._policy
        taken = coming + len(forced)
        free = free.copy()
        free[forced] = False
        # A cap that the user set stands above a target, but a budget is always filled.
        if policy.max_duty != "auto" and policy.target_error:
            free &= ~duty.overdrawn
        horizon = 1 / max(1 - self._persistence, 1e-6)
        weights = np.minimum(duty.idle + 1, horizon) ** _AGE_POWER
        candidates = Candidates(free, weights, duty.prices(self._persistence), duty.overdrawn)
        if policy.budget is not None and staying is not None:
            vacant = max(policy.budget - coming - int(staying.sum()), 0)
            newcomers = policy.max_exchanges + vacant - int((~staying[forced]).sum())
            candidates = replace(candidates, members=staying, newcomers=max(newcomers, 0))
        least = 0 if all(q.remembers for q in self._quantities) else _FEWEST_WITHOUT_MEMORY
        picked, gains = pick(terms, candidates, least - taken, (policy.budget or len(free)) - taken)
        if not (taken or len(picked)) and free.any():
            # If everyone slept at once, nobody would see a calm field wake up.
            lull = duty.idle.min() + 1
            if lull * np.count_nonzero(self._eligible) >= _SENTRY_TURN:
                picked = np.array([np.where(free, duty.idle, -1).argmax()])
                take(terms, picked)
        return picked, gains

    def _run_ahead(
        self, terms: list[ObjectiveTerm], nodes: Indices, free: Mask, counts_turns: bool = False
    ) -> Iterator[tuple[Indices, list[ObjectiveTerm]]]:
        """The coming ticks, choosing among the `free` nodes, and others once they have been due."""
        duty = self._duty.copy()
        scheduled = self._roster.in_mode(Mode.SCHEDULED) & self._eligible
        for wait in itertools.count(1):
            duty.charge(nodes)
            terms = [term.later() for term in terms]
            due = scheduled & (self._appointments.waits == wait)
            coming = ((due | self._periodic(wait)) & ~free).nonzero()[0]
            room = max((self._policy.budget or len(free)) - len(coming), 0)
            forced = self._forced(duty, free)[:room]
            take(terms, np.concatenate([coming, forced]))
            staying = self._mask(nodes) if counts_turns else None
            picked, gains = self._pick(terms, duty, free, forced, staying, len(coming))
            duty.note_gains(gains)
            if wait == 1 and not counts_turns:
                self._duty.note_gains(gains)
            nodes = np.concatenate([coming, forced, picked])
            free = free | due
            yield nodes, terms

    def _longest_appointment(self) -> int:
        """A sleep cannot be taken back, so for a target a young model may grant only short ones."""
        with_targets = [q for q in self._quantities if self._policy.target_of(q.name)]
        known = min((quantity.experience for quantity in with_targets), default=math.inf)
        return int(min(self._duty.max_sleep, max(known, WARM_UP) / _LEARNED_PER_SLEPT))

    def _overdue(self, elapsed: int) -> Mask:
        """Devices that cannot be asked, and are long past the time when they should have spoken."""
        roster = self._roster
        patience = self._policy.silent_ticks
        periods = self._real_periods
        # Without a period of ours, a device may well be reporting on change.
        least = np.where(periods > 0, 0, self._duty.max_sleep)
        longest = np.maximum(MISSED_REPORTS * np.maximum(self._gaps, periods), least) + patience
        # Only a report ends it, and not a longer period that the device has never taken up.
        stays = roster.overdue & (self.unheard > elapsed)
        overdue = roster.in_mode(Mode.PERIODIC) & (stays | (self.unheard > longest))
        # One lost reading goes unanswered, and the device may then sleep as long again.
        missed = self._appointments.waits <= -patience - self._gaps
        overdue |= roster.in_mode(Mode.SCHEDULED) & missed
        late = roster.keeps_own_time
        is_known = np.zeros(len(late), bool)
        for quantity in self._quantities:
            is_known |= quantity.measured
        for quantity in self._quantities:
            late &= quantity.overdue | (is_known & ~quantity.measured)
        return late | overdue if patience else late

    def _mask(self, nodes: Indices) -> Mask:
        mask = np.zeros(len(self.unheard), bool)
        mask[nodes] = True
        return mask
