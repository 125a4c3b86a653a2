"""Faults of the data that no filter should have to absorb. Every file and feed passes through `Screen`.

    screen       the checks, in order, and what they remember between batches
    codes        values that stand for "no reading"
    scales       milliseconds taken for seconds, and millimetres for metres
    clock        counters that wrap, wrong dates, restarts and rounded times, in a file
    live_clock   the same for a feed, which cannot look ahead
    accuracy     a fix's sigma from what the receiver says of it

A fault is put right only where that is certain. Each is named in `Notes`, with its line and its cure.
"""
