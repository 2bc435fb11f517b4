"""Track which links share a device. Path loss, shadowing and fading are drawn per pair of devices."""

from typing import NamedTuple

import numpy as np

from d2d_gym.support.jit import no_alloc, over_batch, subroutine


class Sharing(NamedTuple):
    """Maps between the links and the distinct devices of B drops, which have T transmitting devices.

    A batch axis of length 1 applies to all drops.

    Attributes:
        sender: the index of each UE's transmitting device, shape (B, U).
        sender_ue: one UE that uses each transmitting device, shape (B, T).
        receiver: for each link, the first link with the same receiving device. Shape (B, L).
        as_sender: the index of each link's receiver among the transmitting devices, or -1. Shape (B, L).
        row: the index of each link's transmitting device among the devices on that channel, shape (B, K, L).
        row_ue: one UE that uses each transmitting device of a channel, shape (B, K, min(T, L)).
    """

    sender: np.ndarray
    sender_ue: np.ndarray
    receiver: np.ndarray
    as_sender: np.ndarray
    row: np.ndarray
    row_ue: np.ndarray


@subroutine
def _number(devices: np.ndarray, numbers: np.ndarray, labels: np.ndarray, first: np.ndarray) -> None:
    """Number `devices` in order of first appearance into `labels`, and store those positions in `first`."""
    count = 0
    for device in devices:
        numbers[device] = -1
    for position, device in enumerate(devices):
        if numbers[device] < 0:
            numbers[device] = count
            first[count] = position
            count = count + 1
        labels[position] = numbers[device]


@no_alloc
def _share(
    owners: np.ndarray, devices: np.ndarray, numbers: np.ndarray, scratch: np.ndarray, out: Sharing
) -> None:
    """Fill `out`. `numbers` has room for every device, and `scratch` for every link."""
    ues = out.sender.shape[1]
    channels, links = owners.shape
    for b in range(len(devices)):
        drop_devices = devices[b]
        for point in range(len(drop_devices)):
            numbers[drop_devices[point]] = -1
        _number(drop_devices[:ues], numbers, out.sender[b], out.sender_ue[b])
        for r in range(links):
            out.receiver[b, r] = r
            out.as_sender[b, r] = numbers[drop_devices[ues + r]] if ues + r < len(drop_devices) else -1
        _number(drop_devices[ues:], numbers, out.receiver[b], scratch)
        for r in range(len(drop_devices) - ues):
            out.receiver[b, r] = scratch[out.receiver[b, r]]
        for k in range(channels):
            for t in range(links):
                scratch[t] = out.sender[b, owners[k, t]]
            _number(scratch, numbers, out.row[b, k], out.row_ue[b, k])
            for row in range(out.row_ue.shape[2]):
                out.row_ue[b, k, row] = owners[k, out.row_ue[b, k, row]]


def without_sharing(owners: np.ndarray) -> Sharing:
    """Return the `Sharing` of drops in which no device is shared. `owners` has shape (K, L)."""
    channels, links = owners.shape
    ues = np.arange(owners.max() + 1)
    each_link = np.arange(links)
    arrays = ues, ues, each_link, np.full(links, -1), np.tile(each_link, (channels, 1)), owners
    return Sharing(*(array[None].astype(np.int64) for array in arrays))


def sharing_of(owners: np.ndarray, devices: np.ndarray, senders: int) -> Sharing:
    """Return the `Sharing` for the `devices` and `owners` (K, L), with up to `senders` transmitters."""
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
