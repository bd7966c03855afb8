"""Maps as BGR pictures, for the report and the node."""

import cv2
import numpy as np


def flow_picture(flow: np.ndarray) -> np.ndarray:
    """Flow in colour: hue for the direction, and saturation for the length."""
    length, angle = cv2.cartToPolar(flow[..., 0].copy(), flow[..., 1].copy(), angleInDegrees=True)
    saturation = np.minimum(length / max(float(np.quantile(length[::4, ::4], 0.98)), 1.0), 1.0)
    hsv = np.dstack([angle / 2, 255 * saturation, np.full_like(angle, 255)]).astype(np.uint8)
    return cv2.cvtColor(hsv, cv2.COLOR_HSV2BGR)


def rigidness_picture(rigidness: np.ndarray) -> np.ndarray:
    """Rigidness in gray: white is rigid."""
    return np.rint(255 * np.nan_to_num(rigidness)).astype(np.uint8)
