"""Bags of ORB words: a tree that grows from what the camera sees, TF-IDF weights and the L1 score."""

import numpy as np

from voldor_ros.runtime.jit import kernel

FEATURES = 500  # For each place. They are most of its memory.
_BRANCHES = 32  # Children of a node.
_LEVELS = 3  # With 32 branches, the most for which a word fits 16 bits.
_WORDS = _BRANCHES**_LEVELS
_RADIUS = 45  # Bits. A descriptor further than this from a node's children founds another, while there is room.
_PADDING = _WORDS  # Fills a bag up; it has no weight.


class Vocabulary:
    """The bags of all places, in the order in which they were added. A centre never moves, so old bags stay valid."""

    def __init__(self) -> None:
        nodes = sum(_BRANCHES**level for level in range(_LEVELS))
        self._centres = np.zeros((nodes, _BRANCHES, 4), np.uint64)
        self._children = np.zeros(nodes, np.int64)
        self._bags = np.zeros((64, FEATURES), np.uint16)
        self._count = 0
        self._places_with = np.zeros(_WORDS + 1, np.int64)

    def bag(self, descriptors: np.ndarray) -> np.ndarray:
        """The sorted words of ORB descriptors (N, 32)."""
        bag = np.full(FEATURES, _PADDING, np.uint16)
        _descend(np.ascontiguousarray(descriptors[:FEATURES]).view(np.uint64), self._centres, self._children, bag)
        return np.sort(bag)

    def add(self, bag: np.ndarray) -> None:
        """Remember a place."""
        if self._count == len(self._bags):
            self._bags = np.concatenate([self._bags, np.zeros_like(self._bags)])
        self._bags[self._count] = bag
        self._count += 1
        self._places_with[bag] += 1  # Once for each word, however often it occurs.

    def keep(self, kept: np.ndarray) -> None:
        """Forget the places that are false in `kept`."""
        for bag in self._bags[: self._count][~kept]:
            self._places_with[bag] -= 1
        remaining = self._bags[: self._count][kept]
        self._count = len(remaining)
        self._bags[: self._count] = remaining

    def scores(self, bag: np.ndarray) -> np.ndarray:
        """For each place, 1 - |a - b| / 2 between the two bags' weights, each of which sums to 1."""
        weights = np.log((self._count + 1) / np.maximum(self._places_with, 1)).astype(np.float32)
        weights[_PADDING] = 0.0
        query = np.bincount(bag, minlength=_WORDS + 1) * weights
        return _score(self._bags[: self._count], weights, (query / (query.sum() + 1e-30)).astype(np.float32))


@kernel
def _bits(x: np.uint64) -> int:
    x = x - ((x >> np.uint64(1)) & np.uint64(0x5555555555555555))
    x = (x & np.uint64(0x3333333333333333)) + ((x >> np.uint64(2)) & np.uint64(0x3333333333333333))
    x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((x * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@kernel
def _descend(descriptors: np.ndarray, centres: np.ndarray, children: np.ndarray, words: np.ndarray) -> None:
    """Fill in the leaf of each descriptor (N, 4), by the nearest child in Hamming distance on each level."""
    for i in range(len(descriptors)):
        node = 0
        for _ in range(_LEVELS):
            best = 0
            nearest = 257
            for child in range(children[node]):
                distance = 0
                for k in range(4):
                    distance += _bits(descriptors[i, k] ^ centres[node, child, k])
                if distance < nearest:
                    best = child
                    nearest = distance
            if nearest > _RADIUS and children[node] < _BRANCHES:
                best = children[node]
                children[node] += 1
                for k in range(4):
                    centres[node, best, k] = descriptors[i, k]
            node = node * _BRANCHES + best + 1
        words[i] = node - len(children)


@kernel
def _score(bags: np.ndarray, weights: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Σ min(a, b) over the words, which equals the L1 score. Equal words are neighbours in a bag."""
    scores = np.zeros(len(bags))
    for place in range(len(bags)):
        bag = bags[place]
        total = 1e-30
        run = 0
        for word in bag:
            total += weights[word]
        for i in range(len(bag)):
            if query[bag[i]] > 0:
                run += 1
                if i + 1 == len(bag) or bag[i + 1] != bag[i]:
                    scores[place] += min(query[bag[i]], run * weights[bag[i]] / total)
                    run = 0
    return scores
