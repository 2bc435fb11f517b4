"""The cell: its network, geometry, path loss, fading, SINR, rate and energy.

A drop is one random draw of a cell's positions and channels. In shapes, B is the number of drops in a batch,
K of channels, L of links on a channel, U of UEs, and N of D2D pairs.
"""
