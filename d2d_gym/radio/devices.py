"""Which links share a device. Loss, shadowing and fading belong to a pair of devices, not to a link."""

from typing import NamedTuple

import numpy as np

from d2d_gym.support.jit import no_alloc, over_batch, subroutine


class Sharing(NamedTuple):
    """The distinct devices of B drops, of which T send. Where the batch axis is 1, it serves all drops.

    Attributes:
        sender: the number of each UE's sending device, shape (B, U).
        sender_ue: a UE on each sending device, shape (B, T).
        receiver: for each link, the first link with the same receiving device. Shape (B, L).
        as_sender: the number of each link's receiving device among the senders, or -1. Shape (B, L).
        row: the number of each link's sending device among those on its channel, shape (B, K, L).
        row_ue: a UE on each of those, shape (B, K, min(T, L)).
    """

    sender: np.ndarray
    sender_ue: np.ndarray
    receiver: np.ndarray
    as_sender: np.ndarray
    row: np.ndarray
    row_ue: np.ndarray


@subroutine
def _number(devices: np.ndarray, numbers: np.ndarray, found: np.ndarray, first: np.ndarray) -> None:
    """Number `devices` as they first appear, in `found`. Fill `first` with the place of that appearance."""
    count = 0
    for device in devices:
        numbers[device] = -1
    for place, device in enumerate(devices):
        if numbers[device] < 0:
            numbers[device] = count
            first[count] = place
            count = count + 1
        found[place] = numbers[device]


@no_alloc
def _share(
    owners: np.ndarray, devices: np.ndarray, numbers: np.ndarray, scratch: np.ndarray, out: Sharing
) -> None:
    """Fill `out`. `numbers` has room for every device, and `scratch` for every link."""
    ues = out.sender.shape[1]
    channels, links = owners.shape
    for b in range(len(devices)):
        own = devices[b]
        for place in range(len(own)):
            numbers[own[place]] = -1
        _number(own[:ues], numbers, out.sender[b], out.sender_ue[b])
        for r in range(links):
            out.receiver[b, r] = r
            out.as_sender[b, r] = numbers[own[ues + r]] if ues + r < len(own) else -1
        _number(own[ues:], numbers, out.receiver[b], scratch)
        for r in range(len(own) - ues):
            out.receiver[b, r] = scratch[out.receiver[b, r]]
        for k in range(channels):
            for t in range(links):
                scratch[t] = out.sender[b, owners[k, t]]
            _number(scratch, numbers, out.row[b, k], out.row_ue[b, k])
            for row in range(out.row_ue.shape[2]):
                out.row_ue[b, k, row] = owners[k, out.row_ue[b, k, row]]


def without_sharing(owners: np.ndarray) -> Sharing:
    """Return the sharing of any drop in which all devices differ. `owners` is (K, L)."""
    channels, links = owners.shape
    ues = np.arange(owners.max() + 1)
    each_link = np.arange(links)
    arrays = ues, ues, each_link, np.full(links, -1), np.tile(each_link, (channels, 1)), owners
    return Sharing(*(array[None].astype(np.int64) for array in arrays))


def sharing_of(owners: np.ndarray, devices: np.ndarray, senders: int) -> Sharing:
    """Return the sharing for `Places.devices`, with room for that many `senders`. `owners` is (K, L)."""
    count = len(devices)
    (channels, links) = owners.shape
    ues = int(owners.max()) + 1
    shapes = (ues,), (senders,), (links,), (links,), (channels, links), (channels, min(senders, links))
    out = Sharing(*(np.zeros((count, *shape), np.int64) for shape in shapes))
    numbers, scratch = (np.empty(size, np.int64) for size in (devices.max() + ues + 1, links))
    _share(np.ascontiguousarray(owners), np.ascontiguousarray(devices), numbers, scratch, out)
    return out


@over_batch
@no_alloc
def make_reciprocal(start: int, stop: int, sharing: Sharing, values: np.ndarray) -> None:
    """Give both directions of a path between two devices the same entry of `values` (B, T, L), in place."""
    for b in range(start, stop):
        receiver = sharing.receiver[b]
        as_sender = sharing.as_sender[b]
        for r in range(len(receiver)):
            for other in range(r if as_sender[r] >= 0 and receiver[r] == r else 0):
                if as_sender[other] >= 0 and receiver[other] == other:
                    values[b, as_sender[r], other] = values[b, as_sender[other], r]
