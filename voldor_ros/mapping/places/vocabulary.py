"""Bags of ORB words: a tree that grows from what the camera sees, TF-IDF weights and the L1 score."""

from typing import NamedTuple

import numpy as np

from voldor_ros.mapping.places.features import FEATURES
from voldor_ros.mapping.places.hamming import TOO_FAR, bits_between, packed
from voldor_ros.runtime.jit import kernel

BRANCHES = 32  # Children of a node.
_LEVELS = 3  # With 32 branches, the most for which a word fits 16 bits.
NODES = sum(BRANCHES**level for level in range(_LEVELS))
WORDS = BRANCHES**_LEVELS
_RADIUS = 45  # Bits. A descriptor further than this from a node's children founds another, while there is room.
_PADDING = WORDS  # Fills a bag up; it has no weight.


class Tree(NamedTuple):
    """Node n has the children 32 n + 1 to 32 n + 32, and the leaves are the words."""

    children: np.ndarray
    """(NODES,) how many each node has."""
    centres: np.ndarray
    """(children.sum(), 32) their descriptors, node by node."""


class Vocabulary:
    """The bags of all places, in the order in which they were added. A centre never moves, so old bags stay valid."""

    def __init__(self) -> None:
        self._centres = np.zeros((NODES, BRANCHES, 4), np.uint64)
        self._children = np.zeros(NODES, np.int64)
        self._bags = np.zeros((64, FEATURES), np.uint16)
        self._count = 0
        self._places_with = np.zeros(WORDS + 1, np.int64)

    @classmethod
    def restored(cls, tree: Tree, words: np.ndarray, counts: np.ndarray) -> "Vocabulary":
        """From a saved map, whose places have `counts` of the words each."""
        vocabulary = cls()
        vocabulary._children[:] = tree.children
        vocabulary._centres[_first_columns(tree.children, BRANCHES)] = packed(tree.centres)
        bags = np.full((len(counts), FEATURES), _PADDING, np.uint16)
        bags[_first_columns(counts, FEATURES)] = words
        for bag in np.sort(bags, axis=1):
            vocabulary._append(bag)
        return vocabulary

    def tree(self) -> Tree:
        """For a saved map."""
        return Tree(self._children, self._centres[_first_columns(self._children, BRANCHES)].view(np.uint8))

    def words(self, rows: list[int]) -> np.ndarray:
        """Those of some places, one place after another."""
        bags = self._bags[rows]
        return bags[bags != _PADDING]

    def add(self, descriptors: np.ndarray) -> None:
        """Remember a place by its ORB descriptors (N, 32). Only this makes the tree grow."""
        self._append(self._bag(descriptors, may_grow=True))

    def keep(self, kept: np.ndarray) -> None:
        """Forget the places that are false in `kept`."""
        for bag in self._bags[: self._count][~kept]:
            self._places_with[bag] -= 1
        remaining = self._bags[: self._count][kept]
        self._count = len(remaining)
        self._bags[: self._count] = remaining

    def scores(self, descriptors: np.ndarray) -> np.ndarray:
        """For each place, 1 - |a - b| / 2 between its bag's weights and these descriptors', which each sum to 1."""
        weights = np.log((self._count + 1) / np.maximum(self._places_with, 1)).astype(np.float32)
        weights[_PADDING] = 0.0
        query = np.bincount(self._bag(descriptors, may_grow=False), minlength=WORDS + 1) * weights
        return _score(self._bags[: self._count], weights, (query / (query.sum() + 1e-30)).astype(np.float32))

    def _bag(self, descriptors: np.ndarray, may_grow: bool) -> np.ndarray:
        """The sorted words."""
        bag = np.full(FEATURES, _PADDING, np.uint16)
        _descend(packed(descriptors[:FEATURES]), self._centres, self._children, may_grow, bag)
        return np.sort(bag)

    def _append(self, bag: np.ndarray) -> None:
        if self._count == len(self._bags):
            self._bags = np.concatenate([self._bags, np.zeros_like(self._bags)])
        self._bags[self._count] = bag
        self._count += 1
        self._places_with[bag] += 1  # Once for each word, however often it occurs.


def _first_columns(counts: np.ndarray, width: int) -> np.ndarray:
    """A mask (N, width) that is true in so many columns of each row."""
    return np.arange(width) < counts[:, None]


@kernel
def _descend(
    descriptors: np.ndarray, centres: np.ndarray, children: np.ndarray, may_grow: bool, words: np.ndarray
) -> None:
    """Fill in the leaf of each descriptor (N, 4), by the nearest child in Hamming distance on each level."""
    for i in range(len(descriptors)):
        node = 0
        for _ in range(_LEVELS):
            best = 0
            nearest = TOO_FAR
            for child in range(children[node]):
                distance = bits_between(descriptors[i], centres[node, child])
                if distance < nearest:
                    best = child
                    nearest = distance
            if may_grow and nearest > _RADIUS and children[node] < BRANCHES:
                best = children[node]
                children[node] += 1
                for k in range(4):
                    centres[node, best, k] = descriptors[i, k]
            node = node * BRANCHES + best + 1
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
