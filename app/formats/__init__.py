"""People's files and feeds in, results out.

    source -> documents, models, inference         models: JSON, TOML, a table of beacons, or none
           -> delimited, workbook, columnar        any table; header names it, and cells reads it
           -> messages, json_files                 lines of a log, and JSON
    decoding -> tabular, devices, nmea, gpx,       observations, as batches; kinds says which there are
                json_epochs, json_tables
    plausibility                                   the checks that every batch passes
    reader, runs                                   each target's epochs, through the filter; live, for a feed
    estimates -> writers -> output

Every fault is a `FilterError` that names the file, the line and the cure. Whatever is skipped is counted in
`Notes`. Nothing is imported here, so that a command pays only for the formats it uses.
"""
