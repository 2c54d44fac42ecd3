"""Trades' values along each path, at many dates.

`holdings` cuts each trade into exact cash flows and into contracts. `recording` keeps the market on every step of a
chunk of paths. `linear` values the flows, `events` shows the contracts their paths, and `regression` values what is
left of those. `book` and `tiles` lay all this out in a few shapes, and `valuation` runs it forward and in reverse.
"""
