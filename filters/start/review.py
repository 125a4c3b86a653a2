"""When to take a fix: at the start, after a long gap, and when the gate has locked the track out."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from navfilter.filters import frames
from navfilter.filters.checks import INFORMATION_FORMS
from navfilter.filters.inputs.epochs import Epochs
from navfilter.filters.kernels import records
from navfilter.filters.kernels.quality import FAILING, SETTLING, STUCK
from navfilter.filters.kernels.records import ADRIFT, CARRY_ON, FIXED, FRESH, RUNNING, SEEKING
from navfilter.filters.kernels.work import bind_epochs
from navfilter.filters.matrices import Array, ud_factors
from navfilter.filters.outputs.estimates import Estimates
from navfilter.filters.start import hints
from navfilter.filters.start.fix import Prior, Solution, Window
from navfilter.filters.state.memory import Memory

Mask = NDArray[np.bool_]  # over the observations of the recent epochs

ROUNDS = 3  # readings of each source that a first fix uses at most, and waits for if it is in doubt
PATIENCE = 8  # failed attempts after which a lost track takes the best fix there is
RIVAL = 9.0  # a second minimum within this of the best one's cost is a mirror solution
AMBIGUOUS = "these positions fit equally well; say which with `start.side` or `start.near` in the model"


def review(memory: Memory, recent: Epochs, out: Estimates, k: int) -> tuple[int, int]:
    """Try for a fix at epoch k of `out`, the last of `recent`. Returns the loop's answer and the epoch's marks."""
    attempt = _Attempt(memory, recent, out, k)
    answer = attempt.decide()
    if answer is not None:
        return answer
    head = memory.head[0]
    head["attempts"] += attempt.fitted or len(recent) > 64
    # A fix costs a thousand epochs' time, so hopeless ones are tried ever more rarely.
    head["wait"] = (
        min(head["attempts"] // 4, 50) if attempt.urgent else min(2 ** min(head["attempts"], 10), 512)
    )
    return CARRY_ON, 0


class _Attempt:
    def __init__(self, memory: Memory, recent: Epochs, out: Estimates, k: int) -> None:
        self.memory, self.recent, self.out, self.k = memory, recent, out, k
        self.plan, self.model, self.head = memory.plan, memory.plan.model, memory.head[0]
        self.frame, self.axes, self.phase = self.plan.layout.frame, self.model.axes, int(self.head["phase"])
        self.sources = self.plan.layout.sources[self.plan.layout.rows_of(recent.ids)[recent.index]]
        self.kinds = self.sources["kind"]
        self.newest = np.arange(len(recent.value)) >= recent.bounds[-2]
        given = np.nan if recent.sigma is None else recent.sigma
        self.weighty = np.where(np.isnan(given), self.sources["sigma"], given) < records.HUGE_SIGMA
        self.streaks = memory.tally["streak"][memory.slots_for(recent)[recent.index]]
        self.critical = memory.work().critical
        self.fitted = False
        self.linked = bool(self.phase == ADRIFT and self.head["rank"] == self.plan.n)  # to the prediction
        self.urgent = self.phase != RUNNING or bool(self.head["lost"]) or self._most_fail()

    def _most_fail(self) -> bool:
        failing = np.unique(self.recent.index[self.streaks >= FAILING])
        return 2 * len(failing) > len(np.unique(self.recent.index))

    def _streak(self) -> int:
        """The readings of each source since the failures began."""
        failing = self.streaks[self.streaks >= FAILING]
        return int(failing.min()) if len(failing) else STUCK

    def decide(self) -> tuple[int, int] | None:
        if self.phase == SEEKING and self._needs_no_fix():
            self._set_origin()
            self.memory.forget()
            self._reset()
            return CARRY_ON, FRESH
        depth = min(self._streak(), STUCK) if self.phase == RUNNING else ROUNDS
        kept = self._latest(depth) & (self.kinds != records.LINEAR) & self.weighty
        if not self.model._order or not self._enough(kept) or not kept[self.newest].any():
            return self._widen() if self.phase == RUNNING and self.head["lost"] else None
        self._set_origin()
        return self._fit(kept)

    def _needs_no_fix(self) -> bool:
        """Linear observations can start the filter exactly, from no prior."""
        kinds, model = self.kinds[self.newest], self.model
        if model.beacons or (kinds <= records.BEARING).any() or (self.sources["scale"] >= 0).any():
            return False
        direct = np.isin(kinds, (records.POSITION, records.DISTANCE)) & (
            self.sources["axis"][self.newest] == 0
        )
        return (self.memory.form in INFORMATION_FORMS and bool(direct.any())) or records.LINEAR in kinds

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
        placing = kept & (self.kinds != records.VELOCITY)
        places = self.recent.index[placing, None]
        if self.recent.at is not None:  # a beacon that has moved is another beacon
            at = np.nan_to_num(self.recent.at[placing]) * (self.kinds[placing, None] <= records.BEARING)
            places = np.hstack([places, at])
        horizontal = self.frame.kind == records.MAP and records.POSITION in self.kinds[placing]
        if self.phase == ADRIFT and self.head["due"] and len(self.recent) > 2 * ROUNDS * self.axes:
            return True  # no more beacons are coming, and the prediction is fair
        unknowns = 2 if horizontal else self.axes + (records.PSEUDORANGE in self.kinds[kept])
        return len(np.unique(places, axis=0)) >= unknowns

    def _set_origin(self) -> None:
        if self.frame.kind == records.MAP and self.memory.origin is None:
            assert self.recent.at is not None
            located = self.recent.at[~np.isnan(self.recent.at[:, 0])]
            lat, lon = frames.angles((located / np.linalg.norm(located, axis=1, keepdims=True)).mean(axis=0))
            self.memory.origin = frames.map_origin(float(lat), float(lon))

    def _window(self, kept: Mask, prior: Prior) -> Window:
        epochs, w = self.recent._keeping(kept), self.memory.work()
        bind_epochs(w, epochs, self.plan.layout)
        w.x = np.zeros(self.plan.n)
        return Window(w, epochs, prior)

    def _solve(self, kept: Mask, prior: Prior) -> list[Solution]:
        hinted = self.model.start.side or self.model.start.near
        try:
            return self._window(kept, prior).solutions(self.frame, RIVAL * (3 if hinted else 1))
        except np.linalg.LinAlgError:
            return []

    def _fit(self, offered: Mask) -> tuple[int, int] | None:
        self.fitted, kept = True, offered.copy()
        prior = hints.prior(self.memory, self.kinds[kept], self.recent.value[kept], predicted=self.linked)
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
        solution, chosen = hints.choose(self.memory, found, first=self.phase == SEEKING)
        agreed = not testing or solution.worst <= self.critical
        if self.phase == RUNNING:
            taken = self._better(solution, offered, kept) if agreed else False
            taken |= bool(self.head["lost"]) and self.head["attempts"] >= PATIENCE
        else:
            heard = np.bincount(self.recent.index[offered])
            ids = {self.recent.ids[i].partition(":")[2] for i in self.recent.index[offered & self.newest]}
            complete = bool(self.model.beacons) and ids >= set(self.model.beacons)
            waited = heard[heard > 0].max() >= ROUNDS and heard[heard > 0].min() > 1
            waited |= self.head["attempts"] >= ROUNDS * max(len(self.model.beacons), PATIENCE)
            taken = waited or (agreed and (chosen or complete))
        if not chosen and (taken or self.phase != RUNNING):
            candidates = [hints.as_written(self.memory, each.x) for each in found]
            self._event("ambiguous", candidates=candidates, message=AMBIGUOUS)
        if not taken:
            return None
        self.head["guesses"] += not chosen
        self._write_results(solution, offered, kept, self._window(offered, prior).misfits_at(solution.x))
        return FIXED, self._adopt(solution, kept, agreed)

    def _better(self, solution: Solution, offered: Mask, kept: Mask) -> bool:
        """Whether a consistent fix explains more than the track does, and is somewhere else."""
        explained = (kept & (self.streaks >= FAILING)).sum()
        if solution.redundancy < 0.5 or explained <= 2 * (offered.sum() - kept.sum()):
            return False
        if self.urgent or not (self.kinds[kept] <= records.BEARING).any():
            return True
        return solution.sigmas_to(self.memory.x) > 3 * self.critical

    def _adopt(self, solution: Solution, kept: Mask, agreed: bool) -> int:
        """Run on from the fix. Returns the epoch's marks."""
        plan, out, k, linked = self.plan, self.out, self.k, self.linked
        pivots = solution.root.diagonal()
        U, d = np.triu(np.linalg.inv(solution.root) * pivots).T, 1 / pivots**2
        np.fill_diagonal(U, 1.0)
        if not agreed:
            d[: plan.motion] *= max(1.0, solution.misfit / max(solution.redundancy, 1.0))
        if not linked:
            d[plan.motion :][np.isinf(plan.priors)] = np.inf
        x = solution.x.copy()
        if len(plan.considered) and not out._trace:
            # As in Schmidt's filter, the consider states go back to their prior, keeping their correlations.
            P, considered = (U.T * d) @ U, plan.considered
            P[np.ix_(considered, considered)] = np.diag(plan.priors[considered - plan.motion])
            x[considered], (U, d) = 0.0, ud_factors(P)
        if linked:  # what the smoother needs; `present` puts back the share of this epoch's observations
            out.correction[k] = x - self.memory.x
        if self.phase != SEEKING:
            self._restarted("gap" if self.phase == ADRIFT else "lock-out")
        self.memory.load(x, U, d)
        self._reset()
        self.head["settle"] = SETTLING if (self.kinds[kept] <= records.BEARING).any() else 0
        return (0 if linked else FRESH) | (records.INCONSISTENT if solution.worst > self.critical else 0)

    def _write_results(self, solution: Solution, offered: Mask, kept: Mask, misfits: Array) -> None:
        """A fix has no prediction, so its observations are compared with the fix itself."""
        out, k = self.out, self.k
        entries = slice(out._bounds[k], out._bounds[k + 1])
        results, gains = out._results[entries], out._gains[entries]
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
        results["mdb"][used] = solution.precision[fitted] * self.memory.work().detectable
        gains[used] = solution.gain[fitted]
        gains[:, self.plan.considered] = 0.0
        out.correction[k] = results["innovation"][used] @ gains[used]
        back = self._overruled(kept)
        out._outcomes[k] = (solution.misfit, round(solution.redundancy), 0, 0, back)

    def _overruled(self, kept: Mask) -> int:
        """How many earlier epochs the fix speaks for: those it used, and those that failed with them."""
        first = kept.argmax()
        if self.phase == RUNNING:
            first = min(first, self._latest(self._streak() + 1).argmax())
        return int((self.recent.bounds[1:-1] > first).sum())

    def _widen(self) -> tuple[int, int] | None:
        """Lost where no fix can be made: keep the state, and trust it a thousand times less."""
        if self.head["rank"] < self.plan.n:
            return None
        motion, (U, d) = self.plan.motion, self.memory.factors()
        self._restarted("lock-out")
        self.memory.load_motion(self.memory.x[:motion].copy(), 1e6 * ((U.T * d) @ U)[:motion, :motion])
        self._reset()
        return CARRY_ON, FRESH

    def _restarted(self, cause: str) -> None:
        self._event("restarted", cause=cause)
        self.head["restarts"] += 1
        if cause == "lock-out":
            self.head["x"] = np.nan  # the jump is no part of the distance run

    def _reset(self) -> None:
        for name in ("trouble", "due", "lost", "wait", "attempts", "pace"):
            self.head[name] = 0
        self.head["t_used"] = np.nan
        self.memory.tally["streak"] = 0

    def _event(self, kind: str, **details: Any) -> None:
        self.out._events.setdefault(self.k, []).append({"type": kind, **details})
