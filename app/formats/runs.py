"""Replay and tuning of each target of a reader, as the commands and the routes do them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from navfilter.app.formats.batches import Batch
from navfilter.app.formats.reader import Reader
from navfilter.app.formats.writers import Run

if TYPE_CHECKING:
    from navfilter.filters import Epochs, Estimates, Model

Progress = Callable[[float], None]


class Targets:
    """Reads every epoch, and checks it. `models` has the model of each target that has its own.

    `check` may refuse a target's epochs.
    """

    def __init__(
        self,
        reader: Reader,
        models: Mapping[str, Model] | None = None,
        check: Callable[[Epochs], object] | None = None,
    ) -> None:
        self._reader = reader
        self._each: dict[str, tuple[Batch, Epochs]] = {}
        for name, batch in reader.targets().items():
            epochs = reader.whole_run(batch, (models or {}).get(name, reader.model))
            self._each[name] = batch, epochs
            with reader.located(batch):
                if check:
                    check(epochs)
        self.several = len(self._each) > 1
        self.count = sum(len(batch) for batch, _ in self._each.values())

    def replay(
        self,
        smooth: bool,
        fields: Collection[str] | None,
        advance: Progress | None = None,
        show_model: bool = False,
    ) -> Iterator[Run]:
        """Each target's run, in one piece. `advance` is given the fraction done."""
        from navfilter.filters import Model, replay

        for name, batch, epochs, progress in self._in_turn(advance):
            with self._reader.located(batch):
                estimates = replay(epochs.model, epochs, smooth=smooth, progress=progress)
            more = {"model": epochs.model.to_dict()} if show_model else {}
            if estimates.fitted:
                more["fitted"] = estimates.fitted
            yield Run(
                Model.parse(estimates.fitted or epochs.model),
                [estimates],
                partial(self._ending, estimates),
                fields,
                name if self.several else None,
                self._reader.geoid,
                more,
            )

    def _ending(self, estimates: Estimates) -> tuple[dict[str, Any], list[str]]:
        return estimates.summary, [*self._reader.warnings(), *estimates.warnings]

    def _in_turn(self, advance: Progress | None) -> Iterator[tuple[str, Batch, Epochs, Progress]]:
        """Each target, with the function that is given the share of its own work that is done."""

        def share(before: int, own: int, fraction: float) -> None:
            if advance:
                advance((before + own * fraction) / max(self.count, 1))

        done = 0
        for name, (batch, epochs) in self._each.items():
            yield name, batch, epochs, partial(share, done, len(batch))
            done += len(batch)
            share(done, 0, 0)

    def tune(self, advance: Progress | None = None) -> dict[str, dict[str, Any]]:
        """What `tune` answers for each target, without the reader's warnings."""
        from navfilter.filters import FilterError, tune

        found: dict[str, dict[str, Any]] = {}
        for name, batch, epochs, progress in self._in_turn(advance):
            try:
                with self._reader.located(batch):
                    found[name] = tune(epochs.model, epochs, progress=progress)
            except FilterError as error:
                if not self.several:
                    raise
                warning = f"not tuned: {error}"  # one target with too little data does not stop the others
                found[name] = {"model": epochs.model.to_dict(), "parameters": {}, "warnings": [warning]}
        return found
