"""Sessions: ordering, duplicates, commits and watchers. Nothing here knows of HTTP.

registry -> session -> draft      what a batch of epochs would do, before it is committed
                    -> history    the stored log, and the filter at any point of it
run                               estimates as frames of JSON
archive                           export and import
"""

from navfilter.app.sessions.history import Fields, pace
from navfilter.app.sessions.registry import Sessions
from navfilter.app.sessions.session import Session

__all__ = ["Fields", "Session", "Sessions", "pace"]
