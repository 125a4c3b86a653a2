"""Connections to other systems, for `navfilter feed`.

    address                           what the user typed
    status                            what the user is told of a link
    sources, mqtt -> inbox            bytes in, through a bounded buffer; `formats.live` reads them
    sinks -> mqtt, home_assistant     estimates out, as JSON
          -> sentences                and as NMEA 0183

A link that breaks is opened again for as long as the feed runs.
"""
