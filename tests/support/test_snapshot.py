import random
from collections import deque
from types import SimpleNamespace

import numpy as np
import torch

from d2d_gym.support.snapshot import Snapshot


def test_all_that_an_object_holds_is_restored_in_place():
    array, tensor, queue = np.zeros(2), torch.zeros(2), deque([1], maxlen=2)
    generators = np.random.default_rng(0), random.Random(0)
    root = SimpleNamespace(count=1, inner={"kept": [array, tensor, queue]}, generators=generators)
    root.itself = root
    with Snapshot([root]):
        drawn = [generator.random() for generator in generators]
        array += 1
        tensor += 1
        queue.extend([2, 3])
        root.count, root.inner["kept"], root.new = 2, None, 3
    assert root.count == 1 and not hasattr(root, "new") and root.inner["kept"][0] is array
    assert not array.any() and not tensor.any() and list(queue) == [1]
    assert [generator.random() for generator in generators] == drawn


def test_what_is_skipped_keeps_its_changes():
    model = SimpleNamespace(is_model=True, updates=0)
    with Snapshot([SimpleNamespace(model=model)], skip=lambda value: hasattr(value, "is_model")):
        model.updates = 1
    assert model.updates == 1
