"""When to take a fix: at the start, after a long gap, and when the gate has locked the track out."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.forms import FORMS
from navfilter.filters.matrices import Mask
from navfilter.filters.records import FRESH
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.starting import adopt, hints
from navfilter.filters.starting.fix import readings_of
from navfilter.filters.starting.search import Candidate, Search, spare
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tracking import phases
from navfilter.filters.tracking.loop import CARRY_ON, FIXED
from navfilter.filters.tracking.phases import ADRIFT, LOCKED_OUT, SEEKING
from navfilter.filters.tracking.tallies import FAILING, PERSISTENT

Events = list[dict[str, Any]]

ROUNDS = 3  # readings of each source that a first fix uses at most, and waits for if it is in doubt
PATIENCE = 8  # failed attempts after which a lost track takes the best fix there is
RIVAL = 9.0  # a second minimum within this of the best one's cost is a mirror solution
MOST_READINGS = 256  # in one fix
FAR = 1e6  # metres from the map's origin, from which a first fix has proved to be wild
WIDEST = 1e6  # the most by which one widening raises the covariance, and all of them that of `initial`


def review(space: Workspace, recent: Epochs, events: Events, *, optimal: bool) -> int:
    """Try for a fix at the last of the recent epochs, and return how the loop goes on.

    A fix that is taken is put in the track, with its findings. An `optimal` one estimates the consider states too.
    """
    attempt = _Attempt(space, recent, events, optimal)
    answer = attempt.decide()
    if answer is None:
        phases.on_no_fix(space.track.now, attempt.fitted or len(recent) > 64, attempt.urgent)
        return CARRY_ON
    space.track.findings.outcome.marks = answer[1]
    return answer[0]


class _Attempt:
    """A mask here is over the observations of the recent epochs."""

    def __init__(self, space: Workspace, recent: Epochs, events: Events, optimal: bool) -> None:
        self.space, self.recent, self.events, self.optimal = space, recent, events, optimal
        self.plan, self.model, self.track = space.plan, space.plan.model, space.track
        self.frame, self.axes, self.now = self.plan.layout.frame, self.model.axes, space.track.now
        self.phase, self.running = int(self.now.phase), phases.is_updated(self.now)
        self.readings = readings_of(recent, space.ids.table_of_any(recent.ids))
        self.geometry, self.sighted = self.readings["geometry"], self.readings["sighted"] > 0
        self.newest = np.arange(len(recent.value)) >= recent.bounds[-2]
        tallies = self.track.tallies.rows[self.readings["slot"]]
        stuck = (tallies["stuck_now"] > 0) & (tallies["value"] == recent.value)
        stuck[self.newest] = self.track.epoch.readings["barred"][: self.newest.sum()] > 0
        self.readings["variance"][stuck] = np.inf
        self.weighty, self.streaks = np.isfinite(self.readings["variance"]), tallies["streak"]
        self.critical = self.plan.rules.critical
        self.fitted = False
        self.replaced = 0  # the epochs on a map that has been given up
        after_gap = not self.running and self.phase != SEEKING
        self.linked = bool(after_gap and self.track.state.standing.rank == self.plan.n)  # to the prediction
        self.urgent = not self.running or self.phase == LOCKED_OUT or self._most_fail()

    def _most_fail(self) -> bool:
        failing = np.unique(self.recent.index[self.streaks >= FAILING])
        return 2 * len(failing) > len(np.unique(self.recent.index))

    def _streak(self) -> int:
        """The readings of each source since the failures began."""
        failing = self.streaks[self.streaks >= FAILING]
        return int(failing.min()) if len(failing) else PERSISTENT

    def decide(self) -> tuple[int, int] | None:
        if self.phase == SEEKING and self._needs_no_fix():
            self._set_origin()
            if self.track.head.tracking:
                self._restarted("lock-out")
            self.space.forget()
            self.track.findings.outcome.back = min(self.replaced, records.MOST_BACK)
            return CARRY_ON, FRESH
        depth = min(self._streak(), PERSISTENT) if self.running else ROUNDS
        kept = self._latest(depth) & (self.geometry != records.GENERAL) & self.weighty
        if (
            self.model._order
            and not self.running
            and spare(self.readings[kept], self.space, moving=False) < 0
        ):
            # A moving beacon may make up for too few.
            kept = self._thinned(self.sighted & self.weighty) | kept
        if not self.model._order or not self._enough(kept) or not kept[self.newest].any():
            return self._give_up() if self.phase == LOCKED_OUT else None
        self._set_origin()
        return self._fit(kept)

    def _needs_no_fix(self) -> bool:
        """Linear observations can start the filter exactly, from no prior."""
        newest = self.readings[self.newest]
        if self.model.beacons or newest["sighted"].any() or (self.readings["scale"] >= 0).any():
            return False
        direct = (newest["geometry"] == records.COORDINATE) & (newest["axis"] == 0)
        return (FORMS[self.space.form].information and bool(direct.any())) or records.GENERAL in newest[
            "geometry"
        ]

    def _latest(self, depth: int) -> Mask:
        """The newest `depth` observations of each id, and all of the newest epoch."""
        order = np.argsort(self.recent.index, kind="stable")
        ids = self.recent.index[order]
        latest = np.empty(len(ids), bool)
        latest[order] = np.searchsorted(ids, ids, side="right") - np.arange(len(ids)) <= depth
        latest[:-MOST_READINGS] = False
        return np.asarray(latest | self.newest)

    def _thinned(self, mask: Mask) -> Mask:
        """Those of the mask whose beacon has moved since its last reading, spread evenly if they are too many."""
        rows = np.flatnonzero(mask)
        places = np.column_stack([self.readings[name][rows] for name in ("slot", "x", "y", "z")])
        rows = rows[np.sort(np.unique(places, axis=0, return_index=True)[1])]
        return np.isin(np.arange(len(mask)), rows[:: 1 + len(rows) // MOST_READINGS])

    def _enough(self, kept: Mask) -> bool:
        """Whether there are as many different observations of position as there are unknowns."""
        if self.phase == ADRIFT and len(self.recent) > 2 * ROUNDS * self.axes:
            return True  # no more beacons are coming, and the prediction is fair
        return spare(self.readings[kept], self.space) >= 0

    def _set_origin(self) -> None:
        """A map with no origin is centred on the newest observations. So is one whose origin came from a wild fix."""
        origin, head = self.space.origin, self.track.head
        if self.frame.kind != records.MAP or self.plan.first_origin is not None or self.recent.at is None:
            return
        located = self.recent.at[~np.isnan(self.recent.at[:, 0]) & (self.newest | (origin is None))]
        if not len(located):
            return
        up = (located / np.linalg.norm(located, axis=1, keepdims=True)).mean(axis=0)
        unmoved = not self.track.odometer.run and not self.sighted.any() and not self.linked
        if origin is None or (unmoved and frames.RADIUS * np.linalg.norm(up - origin[2]) > FAR):
            self.space.origin = frames.map_origin(*map(float, frames.angles(up)))
            self.replaced = int(head.starting + head.tracking + head.coasting + head.lost) * (
                origin is not None
            )

    def _fit(self, offered: Mask) -> tuple[int, int] | None:
        self.fitted, start, testing = True, self.model.start, self.model.outliers.policy != "flag"
        prior = hints.prior(self.space, self.readings[offered], predicted=self.linked)
        search = Search(
            self.space, self.recent, self.readings, prior, RIVAL * (3 if start.side or start.near else 1)
        )
        found = search.candidates(offered, testing=testing)
        if not found:
            return None
        found = hints.choose(self.space, found, first=self.phase == SEEKING or not self.track.head.tracking)
        agreed = not testing or found[0].solution.worst <= self.critical
        if self.running:
            taken = agreed and self._better(search, found[0], offered)
            taken |= self.phase == LOCKED_OUT and self.now.attempts >= PATIENCE
        else:
            taken = self._ready(search, found, offered, agreed)
        if len(found) > (2 if taken and self.plan.contested else 1) and (taken or not self.running):
            positions = np.array([each.solution.x for each in found])
            self.events.append(hints.ambiguous(hints.as_written(self.space, positions)))
        return (FIXED, self._adopt(search, found, offered)) if taken else None

    def _ready(self, search: Search, found: list[Candidate], offered: Mask, agreed: bool) -> bool:
        """Whether the data determine the fix, or waiting would bring nothing new."""
        best, beacons, heard = found[0], self.model.beacons, np.bincount(self.recent.index[offered])
        repeated = heard[heard > 0].max() >= ROUNDS and heard[heard > 0].min() > 1
        repeated |= self.now.attempts >= ROUNDS * max(len(beacons), PATIENCE)
        if not self.sighted[offered].any():
            return bool(agreed or repeated)
        names = {self.recent.ids[i].partition(":")[2] for i in self.recent.index[offered & self.newest]}
        fixed = self.phase == ADRIFT or spare(self.readings[offered], self.space, moving=False) >= 0
        if fixed and (repeated or (agreed and bool(beacons) and names >= set(beacons))):
            return True
        checked = spare(self.readings[best.kept], self.space) > 0 or not beacons
        if not ((agreed or repeated) and checked and len(found) <= (1 if beacons else 2)):
            return False
        return adopt.is_determined(search.window(best.kept).shape(best.solution)[1])

    def _better(self, search: Search, fix: Candidate, offered: Mask) -> bool:
        """Whether a consistent fix is evidence against the track."""
        kept, solution, failing = fix.kept, fix.solution, self.streaks >= FAILING
        if solution.redundancy < 0.5 or not (kept & failing).any():
            return False
        if not self.sighted[kept].any():
            return bool((kept & failing).sum() > 2 * (offered & ~kept).sum())
        if spare(self.readings[kept], self.space) <= 0 and not self.urgent:
            return False  # as many unknowns as sources explain anything
        if spare(self.readings[offered & ~failing], self.space) > 0:
            # The sources that agree with the track check one another, so it is a fix too.
            own = search.solve(offered & ~failing, start=self.track.state.x)
            if own and (solution.cost + RIVAL > own[0].solution.cost or kept.sum() < own[0].kept.sum()):
                return False
        return self.urgent or solution.sigmas_to(self.track.state.x) > 3 * self.critical

    def _adopt(self, search: Search, found: list[Candidate], offered: Mask) -> int:
        """Run on from the first fix, with the second as its rival. Returns the epoch's marks."""
        best, findings = found[0], self.track.findings
        adopt.write_findings(search, best, offered, self.newest)
        findings.outcome.back = min(max(self._overruled(best.kept), self.replaced), records.MOST_BACK)
        priors = [
            adopt.as_prior(search, each, linked=self.linked, optimal=self.optimal) for each in found[:2]
        ]
        if self.linked:  # such a fix also owes to earlier epochs
            findings.shift[:] += priors[0][0] - self.track.state.x - findings.correction
        if self.track.head.tracking or self.running:
            self._restarted("lock-out" if self.running or self.phase == SEEKING else "gap")
        self.space.start(*priors[0])
        if len(found) > 1:
            self.space.start_rival(*priors[1], (best.score - found[1].score) / 2)
        self.now.settle = phases.SETTLING if self.sighted[best.kept].any() else 0
        return (0 if self.linked else FRESH) | (
            records.INCONSISTENT if best.solution.worst > self.critical else 0
        )

    def _overruled(self, kept: Mask) -> int:
        """How many earlier epochs the fix speaks for: those it used, and those that failed with them."""
        first = kept.argmax()
        if self.running:
            first = min(first, self._latest(self._streak() + 1).argmax())
        return int((self.recent.bounds[1:-1] > first).sum())

    def _give_up(self) -> tuple[int, int] | None:
        """Locked out, where no fix can be made now.

        With beacons the track waits for one. Otherwise it keeps its state, and trusts it up to a thousand times less.
        """
        if self.model._order and self.sighted.any():
            phases.on_gap(self.now, True)
            self.track.doubt.contest.alive = 0
            return CARRY_ON, 0
        if self.track.state.standing.rank < self.plan.n:
            return None
        motion, (U, d) = self.plan.motion, self.space.factors()
        P = ((U.T * d) @ U)[:motion, :motion]
        scale = np.full(motion, WIDEST)
        if self.model.initial:  # a state that is never observed would otherwise grow with every widening
            first = np.array(self.model.initial.covariance)
            with np.errstate(all="ignore"):
                scale = np.clip(
                    np.nan_to_num(
                        WIDEST * (first if first.ndim == 1 else first.diagonal()).max() / P.diagonal(), nan=1
                    ),
                    1,
                    WIDEST,
                )
        self._restarted("lock-out")
        self.space.start_motion(self.track.state.x[:motion].copy(), P * np.sqrt(np.outer(scale, scale)))
        return CARRY_ON, FRESH

    def _restarted(self, cause: str) -> None:
        self.events.append({"type": "restarted", "cause": cause})
        self.track.head.restarts += 1
        if cause == "lock-out":
            self.track.odometer.x = np.nan  # the jump is no part of the distance run
