"""A pendulum's angle from noisy images at uneven times.

The task is that of Becker et al. (arXiv 1905.07357), at the uneven times of Schirmer et al. (2111.11344). The generator
is our own, so its figures do not compare with theirs.
"""

import numpy as np
from torch import nn

from kla.sizes import check_sizes

SIZE = 24  # pixels
FRAMES, SHOWN = 100, 50
FRAME_TIME, GRAVITY, FRICTION, KICK = 0.01, 29.43, 0.1, 0.1


class Pendulum:
    """Each sequence shows 50 of 100 frames. The noise in them wanders between none and nothing but noise.

    Args:
        sequences: to fit on, the held-out ones included.
        test_sequences: to report on.
    """

    def __init__(self, sequences: int = 2000, test_sequences: int = 1000) -> None:
        check_sizes(sequences=sequences, test_sequences=test_sequences)
        self.sequences, self.test_sequences = sequences, test_sequences

    def draw(self, seed: int, test: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Images [B, 50, 1, 24, 24], the angle's sine and cosine [B, 50, 2], and times [B, 50] in seconds."""
        rng, count = np.random.default_rng([seed, test]), self.test_sequences if test else self.sequences
        shown = np.sort(rng.random((count, FRAMES)).argsort(1)[:, :SHOWN], 1)
        angle, clarity = (np.take_along_axis(part(rng, count), shown, 1) for part in (_swing, _clarity))
        target = np.stack([np.sin(angle), np.cos(angle)], 2).astype(np.float32)
        images = rng.random((count, SHOWN, 1, SIZE, SIZE), np.float32)
        for image, tip, share in zip(images[:, :, 0], target, clarity[..., None, None], strict=True):
            image += share * (_rod(tip) - image)
        return images, target, shown * FRAME_TIME

    @staticmethod
    def encoder() -> nn.Module:
        convolution = nn.PixelUnshuffle(4), nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()
        return nn.Sequential(*convolution, nn.Flatten(), nn.Linear(16 * 6 * 6, 32), nn.ReLU())


def _swing(rng: np.random.Generator, count: int) -> np.ndarray:
    """The angle from the top, [count, FRAMES]."""
    angles, speed = [rng.uniform(-np.pi, np.pi, count)], np.zeros(count)
    for _ in range(FRAMES - 1):
        angle = angles[-1]
        for _ in range(10):
            speed = speed + FRAME_TIME / 10 * (GRAVITY * np.sin(angle) - FRICTION * speed)
            angle = angle + FRAME_TIME / 10 * speed
        angles.append(angle)
        speed = speed + rng.normal(0, KICK, count)
    return np.stack(angles, 1)


def _clarity(rng: np.random.Generator, count: int) -> np.ndarray:
    """The share of each frame that is not noise: a random walk that sticks at 0 and 1. The first five are clean."""
    walk = [rng.random(count)]
    for _ in range(FRAMES - 1):
        walk.append((walk[-1] + rng.uniform(-0.2, 0.2, count)).clip(0, 1))
    low, high = rng.uniform(0, 0.25, (count, 1)), rng.uniform(0.75, 1, (count, 1))
    clarity = ((np.stack(walk, 1) - low) / (high - low)).clip(0, 1)
    clarity[:, :5] = 1
    return clarity


def _rod(direction: np.ndarray) -> np.ndarray:
    """Images [T, SIZE, SIZE] of a rod that is 10 pixels long and 1.5 wide, from the centre along [T, 2]."""
    pixels = np.arange(SIZE, dtype=np.float32) - (SIZE - 1) / 2
    sine, cosine = direction.T[..., None, None]
    along, across = pixels * sine + pixels[:, None] * cosine, pixels * cosine - pixels[:, None] * sine
    return (1.25 - np.abs(across)).clip(0, 1) * (5.5 - np.abs(along - 5)).clip(0, 1)
