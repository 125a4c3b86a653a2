"""Following a fleet. A watcher only notes which targets have changed, so a slow one holds no estimates."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncGenerator

from navfilter.app.fleets.fleet import Fleet
from navfilter.app.fleets.target import Target
from navfilter.app.sessions import Fields, pace
from navfilter.filters import Model

_TOGETHER = 64  # frames


async def watch(
    fleet: Fleet, fields: Fields, every: float, models: bool
) -> AsyncGenerator[list[bytes] | Model]:
    """Frames: each target's latest estimate, and then every new one, in order for each target.

    With `every`, a target gets at most one in so many seconds, its latest. With `models`, a changed model is
    yielded too. The first list is empty, and says that watching has begun. Raises `Gone` if the fleet is deleted.
    """
    async with fleet.changes() as (news, changed):
        # The seq that each has been sent up to. Of those that are there now, the last epoch is still owed.
        sent = {target: target.seq - 1 for target in fleet.targets.values()}
        opening, quiet_until, edition = set(sent), dict[Target, float](), fleet.edition
        changed.update(dict.fromkeys(sent))
        yield []
        while True:
            news.clear()
            await fleet.refresh()
            if models and edition != (edition := fleet.edition):
                yield fleet.model
            now, frames = time.monotonic(), list[bytes]()
            for target in [each for each in changed if quiet_until.get(each, 0) <= now]:
                del changed[target]
                after, until = sent.get(target, 0), target.seq
                if after >= until:
                    continue
                if every or (target in opening and after == until - 1):
                    if run := await fleet.latest(target):
                        # One that has moved on meanwhile is in `changed` again.
                        if not every and run.seq > until:
                            continue
                        frames += target.frames(run, fields)
                        until = run.seq
                    quiet_until[target] = time.monotonic() + every if every else 0
                elif (held := target.held(after, until)) and held[-1].seq == until:
                    for run in held:
                        frames += target.frames(run, fields)
                else:
                    await fleet.follow(target)
                    async for run in target.runs(after, until):
                        yield [*frames, *target.frames(run, fields)]
                        frames = []
                sent[target] = until
                opening.discard(target)
                if len(frames) >= _TOGETHER:
                    yield frames
                    frames = []
                await pace()
            if frames:
                yield frames
            if not (every and changed):
                await news.wait()
                continue
            await asyncio.sleep(min(every / 8, 0.25))
