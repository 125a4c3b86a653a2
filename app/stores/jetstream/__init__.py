"""The cluster's store: NATS JetStream. Nodes keep only hints, and JetStream refuses a stale writer.

store -> directory -> logs -> streams -> connection
                           -> records     the bytes of a message
      -> news                             telling watchers of other nodes' commits
      -> capacity                         refusing epochs before the servers run out of room
"""

from navfilter.app.stores.jetstream.store import JetStreamStore

__all__ = ["JetStreamStore"]
