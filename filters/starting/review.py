"""When to take a fix: at the start, after a long gap, and when the gate has locked the track out."""

from __future__ import annotations

from typing import Any

import numpy as np

from navfilter.filters import frames, records
from navfilter.filters.forms import FORMS
from navfilter.filters.matrices import Array, Mask, ud_factors
from navfilter.filters.records import FRESH
from navfilter.filters.runtime.workspace import Workspace
from navfilter.filters.starting import hints
from navfilter.filters.starting.fix import Prior, Solution, Window, readings_of
from navfilter.filters.tables.epochs import Epochs
from navfilter.filters.tracking import phases
from navfilter.filters.tracking.loop import CARRY_ON, FIXED
from navfilter.filters.tracking.phases import ADRIFT, LOCKED_OUT, SEEKING
from navfilter.filters.tracking.tallies import FAILING, PERSISTENT

Events = list[dict[str, Any]]

ROUNDS = 3  # readings of each source that a first fix uses at most, and waits for if it is in doubt
PATIENCE = 8  # failed attempts after which a lost track takes the best fix there is
RIVAL = 9.0  # a second minimum within this of the best one's cost is a mirror solution
AMBIGUOUS = "these positions fit equally well; say which with `start.side` or `start.near` in the model"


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
        self.weighty = np.isfinite(self.readings["variance"])
        self.streaks = self.track.tallies.rows["streak"][self.readings["slot"]]
        self.critical = self.plan.rules.critical
        self.fitted = False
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
            self.space.forget()
            return CARRY_ON, FRESH
        depth = min(self._streak(), PERSISTENT) if self.running else ROUNDS
        kept = self._latest(depth) & (self.geometry != records.GENERAL) & self.weighty
        if not self.model._order or not self._enough(kept) or not kept[self.newest].any():
            return self._widen() if self.phase == LOCKED_OUT else None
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
        latest[:-256] = False  # a few hundred are plenty
        return np.asarray(latest | self.newest)

    def _enough(self, kept: Mask) -> bool:
        """Whether there are as many different observations of position as there are unknowns."""
        placing = kept & (self.geometry != records.MOTION)
        places = self.recent.index[placing, None]
        if self.recent.at is not None:  # a beacon that has moved is another beacon
            at = np.nan_to_num(self.recent.at[placing]) * self.sighted[placing, None]
            places = np.hstack([places, at])
        horizontal = self.frame.kind == records.MAP and records.COORDINATE in self.geometry[placing]
        if self.phase == ADRIFT and len(self.recent) > 2 * ROUNDS * self.axes:
            return True  # no more beacons are coming, and the prediction is fair
        unknowns = 2 if horizontal else self.axes + (records.ARRIVAL in self.geometry[kept])
        return len(np.unique(places, axis=0)) >= unknowns

    def _set_origin(self) -> None:
        if self.frame.kind == records.MAP and self.space.origin is None:
            assert self.recent.at is not None
            located = self.recent.at[~np.isnan(self.recent.at[:, 0])]
            lat, lon = frames.angles((located / np.linalg.norm(located, axis=1, keepdims=True)).mean(axis=0))
            self.space.origin = frames.map_origin(float(lat), float(lon))

    def _window(self, kept: Mask, prior: Prior) -> Window:
        return Window(self.space, self.recent._keeping(kept), prior)

    def _solve(self, kept: Mask, prior: Prior) -> list[Solution]:
        hinted = self.model.start.side or self.model.start.near
        try:
            return self._window(kept, prior).solutions(RIVAL * (3 if hinted else 1))
        except np.linalg.LinAlgError:
            return []

    def _fit(self, offered: Mask) -> tuple[int, int] | None:
        self.fitted, kept = True, offered.copy()
        prior = hints.prior(self.space, self.readings[kept], predicted=self.linked)
        found = self._solve(kept, prior)
        testing = self.model.outliers.policy != "flag"
        # Data snooping, for as long as the rest can still check one another and are the majority.
        while testing and found and found[0].worst > self.critical and found[0].redundancy > 1.5:
            if 3 * (offered.sum() - kept.sum() + 1) > offered.sum():
                break
            kept[np.flatnonzero(kept)[np.nanargmax(np.abs(found[0].w))]] = False
            found = self._solve(kept, prior)
        if not found:
            return None
        solution, chosen = hints.choose(self.space, found, first=self.phase == SEEKING)
        agreed = not testing or solution.worst <= self.critical
        if self.running:
            taken = self._better(solution, offered, kept) if agreed else False
            taken |= self.phase == LOCKED_OUT and self.now.attempts >= PATIENCE
        else:
            heard = np.bincount(self.recent.index[offered])
            ids = {self.recent.ids[i].partition(":")[2] for i in self.recent.index[offered & self.newest]}
            complete = bool(self.model.beacons) and ids >= set(self.model.beacons)
            waited = heard[heard > 0].max() >= ROUNDS and heard[heard > 0].min() > 1
            waited |= self.now.attempts >= ROUNDS * max(len(self.model.beacons), PATIENCE)
            taken = waited or (agreed and (chosen or complete))
        if not chosen and (taken or not self.running):
            candidates = [hints.as_written(self.space, each.x) for each in found]
            self._event("ambiguous", candidates=candidates, message=AMBIGUOUS)
        if not taken:
            return None
        self.track.head.guesses += not chosen
        self._write_results(solution, offered, kept, self._window(offered, prior).misfits_at(solution.x))
        return FIXED, self._adopt(solution, kept, agreed)

    def _better(self, solution: Solution, offered: Mask, kept: Mask) -> bool:
        """Whether a consistent fix explains more than the track does, and is somewhere else."""
        explained = (kept & (self.streaks >= FAILING)).sum()
        if solution.redundancy < 0.5 or explained <= 2 * (offered.sum() - kept.sum()):
            return False
        if self.urgent or not self.sighted[kept].any():
            return True
        return solution.sigmas_to(self.track.state.x) > 3 * self.critical

    def _adopt(self, solution: Solution, kept: Mask, agreed: bool) -> int:
        """Run on from the fix. Returns the epoch's marks."""
        plan, findings, linked = self.plan, self.track.findings, self.linked
        pivots = solution.root.diagonal()
        U, d = np.triu(np.linalg.inv(solution.root) * pivots).T, 1 / pivots**2
        np.fill_diagonal(U, 1.0)
        if not agreed:
            d[: plan.motion] *= max(1.0, solution.misfit / max(solution.redundancy, 1.0))
        if not linked:
            d[plan.motion :][np.isinf(plan.priors)] = np.inf
        x = solution.x.copy()
        if len(plan.considered) and not self.optimal:
            # As in Schmidt's filter, the consider states go back to their prior, keeping their correlations.
            P, considered = (U.T * d) @ U, plan.considered
            P[np.ix_(considered, considered)] = np.diag(plan.priors[considered - plan.motion])
            x[considered], (U, d) = 0.0, ud_factors(P)
        if linked:  # such a fix also owes to earlier epochs
            findings.shift[:] = x - self.track.state.x - findings.correction
        if self.phase != SEEKING:
            self._restarted("lock-out" if self.running else "gap")
        self.space.start(x, U, d)
        self.now.settle = phases.SETTLING if self.sighted[kept].any() else 0
        return (0 if linked else FRESH) | (records.INCONSISTENT if solution.worst > self.critical else 0)

    def _write_results(self, solution: Solution, offered: Mask, kept: Mask, misfits: Array) -> None:
        """A fix has no prediction, so its observations are compared with the fix itself."""
        findings, count = self.track.findings, self.newest.sum()
        results, gains = findings.results[:count], findings.gains[:count]
        used, fitted = kept[self.newest], self.newest[kept]
        results[:], gains[:] = (*[np.nan] * 6, records.SKIPPED, records.NO_FIX), 0.0
        results["reason"][~self.weighty[self.newest]] = records.WEIGHTLESS
        tested = offered[self.newest]
        results["status"][tested], results["reason"][tested] = records.REJECTED, records.FINE
        results["innovation"][tested] = results["residual"][tested] = misfits[self.newest[offered]]
        results["status"][used] = np.where(
            np.abs(solution.w[fitted]) > self.critical, records.SUSPECT, records.USED
        )
        results["w"][used] = solution.w[fitted]
        results["mdb"][used] = solution.precision[fitted] * self.plan.rules.detectable
        gains[used] = solution.gain[fitted]
        gains[:, self.plan.considered] = 0.0
        findings.correction[:] = results["innovation"][used] @ gains[used]
        outcome = findings.outcome
        outcome.nis, outcome.dof, outcome.back = (
            solution.misfit,
            round(solution.redundancy),
            self._overruled(kept),
        )

    def _overruled(self, kept: Mask) -> int:
        """How many earlier epochs the fix speaks for: those it used, and those that failed with them."""
        first = kept.argmax()
        if self.running:
            first = min(first, self._latest(self._streak() + 1).argmax())
        return int((self.recent.bounds[1:-1] > first).sum())

    def _widen(self) -> tuple[int, int] | None:
        """Lost where no fix can be made: keep the state, and trust it a thousand times less."""
        if self.track.state.standing.rank < self.plan.n:
            return None
        motion, (U, d) = self.plan.motion, self.space.factors()
        self._restarted("lock-out")
        self.space.start_motion(self.track.state.x[:motion].copy(), 1e6 * ((U.T * d) @ U)[:motion, :motion])
        return CARRY_ON, FRESH

    def _restarted(self, cause: str) -> None:
        self._event("restarted", cause=cause)
        self.track.head.restarts += 1
        if cause == "lock-out":
            self.track.odometer.x = np.nan  # the jump is no part of the distance run

    def _event(self, kind: str, **details: Any) -> None:
        self.events.append({"type": kind, **details})
