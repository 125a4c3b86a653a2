"""Sessions: ordering, duplicates, commits and watchers. Nothing here knows of HTTP.

registry -> session -> live_log   committing, alone or beside other nodes
                    -> draft      what a batch of epochs would do, before it is committed
                    -> tables     the same for epochs that come as columns
                    -> series     a filter's newest state and estimates
                    -> history    its stored log, and the filter at any point of it -> filter, folding, basis
run                               estimates as frames of JSON
archive                           export and import
pacing, quota                     sharing the processor and the disk
"""

from navfilter.app.sessions.live_log import LiveLog
from navfilter.app.sessions.pacing import pace
from navfilter.app.sessions.registry import Registry
from navfilter.app.sessions.run import Fields
from navfilter.app.sessions.series import Series
from navfilter.app.sessions.session import Session, Sessions

__all__ = ["Fields", "LiveLog", "Registry", "Series", "Session", "Sessions", "pace"]
