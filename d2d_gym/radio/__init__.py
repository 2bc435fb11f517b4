"""The cell: geometry, path loss, fading, SINR, rate and energy.

With N D2D pairs and K cellular UEs, channel k carries L = N + 1 links: the pairs, then cellular UE k.
Per-UE arrays have U = N + K entries: the pairs, then the cellular UEs. B is a batch of cells.
"""
