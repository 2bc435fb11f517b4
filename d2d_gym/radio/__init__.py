"""The radio model: network, geometry, path loss, fading, SINR, rate and energy.

A drop is one random draw of the positions and channels. Array shapes use B for the drops in a batch, K for
the channels, L for the links on a channel, U for the UEs, N for the D2D pairs, S for the base stations and
T for the transmitting devices.
"""
