"""Comparing binary descriptors."""

import numpy as np

from voldor_ros.runtime.jit import inner_kernel, kernel

NO_MATCH = -1
TOO_FAR = 257  # Bits: more than any two descriptors differ in.
_MAX_BITS = 66  # Of a descriptor's 256. Unrelated ones differ in about half.
_RATIO = 0.85  # Of the best distance elsewhere in the image, which a unique match must stay under.


def packed(descriptors: np.ndarray) -> np.ndarray:
    """Bytes (N, 32) as the kernels take them: (N, 4) of 64 bits."""
    return np.array(descriptors, order="C").view(np.uint64)


@inner_kernel
def bits_between(first: np.ndarray, second: np.ndarray) -> int:
    """The Hamming distance of two packed descriptors (4,)."""
    total = 0
    for k in range(4):
        x = first[k] ^ second[k]
        x = x - ((x >> np.uint64(1)) & np.uint64(0x5555555555555555))
        x = (x & np.uint64(0x3333333333333333)) + ((x >> np.uint64(2)) & np.uint64(0x3333333333333333))
        x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
        total += int(np.int64((x * np.uint64(0x0101010101010101)) >> np.uint64(56)))
    return total


@inner_kernel
def _is_within(first: np.ndarray, second: np.ndarray, radius: float) -> bool:
    return (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 < radius**2


@kernel
def matches(
    old: np.ndarray, new: np.ndarray, rays: np.ndarray, expected: np.ndarray, radius: float, same_corner: float
) -> np.ndarray:
    """For each new descriptor (N, 4), the old one (M, 4) that clearly prefers it, or NO_MATCH.

    An old one looks at the new rays (N, 2) within `radius` of where it is `expected` (M, 2). One corner is often
    found on two levels, so a runner-up within `same_corner` of the best does not count against that.
    """
    partners = np.full(len(new), NO_MATCH)
    claims = np.full(len(new), _MAX_BITS)
    bits = np.zeros(len(new), np.int64)
    for i in range(len(old)):
        best = 0
        for j in range(len(new)):
            bits[j] = bits_between(old[i], new[j]) if _is_within(rays[j], expected[i], radius) else TOO_FAR
            if bits[j] < bits[best]:
                best = j
        if bits[best] >= claims[best]:
            continue
        is_unique = True
        for j in range(len(new)):
            if _RATIO * bits[j] <= bits[best] and not _is_within(rays[j], rays[best], same_corner):
                is_unique = False
        if is_unique:
            partners[best] = i
            claims[best] = bits[best]
    return partners
