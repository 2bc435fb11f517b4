"""The cell: its network, geometry, path loss, fading, SINR, rate and energy.

Shapes: B cells, each with K channels, L links on a channel, and U UEs, of which N are D2D pairs.
"""
