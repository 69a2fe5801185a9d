"""What a camera and a codec do to the light."""

import cv2
import numpy as np

from training.scenes.chance import Rng, blurred, sometimes, spread


class Camera:
    """Blur, shake, flicker, noise, saturation, gamma, interlacing and compression, drawn once for a movie."""

    def __init__(self, rng: Rng, width: float, contrast: float, level: float, shake: float) -> None:
        self.rng, self.level, self.contrast, self.shake = rng, level, contrast, shake
        self.blur = rng.uniform(0.3, max(0.65, width / (9 if rng.random() < 0.4 else 20)))
        # A wider object can be seen in more noise.
        self.noise = contrast * spread(rng, 0.004, min(0.05 * width, 0.4) if rng.random() < 0.5 else 0.07)
        self.noise *= 0.25 if rng.random() < 0.12 else 1  # a large frame that has been shrunk has almost none
        self.shot, self.coarse = (
            sometimes(rng, 0.5, 0.1, 1.5),
            sometimes(rng, 0.33, 0.5, 1.1 if rng.random() < 0.7 else 2.5),
        )
        self.flicker = sometimes(rng, 0.3, 0, 0.08)
        self.full = level + contrast * rng.uniform(0.55, 1.4) if rng.random() < 0.12 else np.inf
        self.black = (
            level + self.noise * rng.uniform(-1, 2)
            if level < min(0.2, contrast) and rng.random() < 0.15
            else -np.inf
        )
        self.comb = sometimes(rng, 0.05, 0.5, 0.25 * width + 0.6)
        self.quality = int(sometimes(rng, 0.3, 25, 92))
        self.gamma = spread(rng, 0.55, 1.6) if rng.random() < 0.2 else 1.0
        self.inverted = rng.random() < 0.1

    def film(self, light: np.ndarray) -> tuple[np.ndarray, complex]:
        """Take a picture (y, x, channels). Returns it, and how far the shake moved it."""
        rng, shape = self.rng, light.shape
        moved = complex(*rng.normal(0, self.shake, 2))
        if self.shake:
            move = np.array([[1, 0, moved.real], [0, 1, moved.imag]])
            light = cv2.warpAffine(light, move, shape[1::-1], borderMode=cv2.BORDER_REPLICATE).reshape(shape)
        light = blurred(light, self.blur) * np.float32(np.exp(rng.normal(0, self.flicker)))
        if self.comb:
            light[::2] = np.roll(light[::2], round(rng.normal(0, self.comb)), axis=1)
        noise = blurred(rng.standard_normal(shape, np.float32), self.coarse) * np.float32(
            self.noise * (1 + self.coarse)
        )
        if self.shot:
            noise *= np.sqrt(np.maximum(1 + self.shot * (light - self.level) / self.contrast, 0.2))
        frame = np.clip(light + noise, self.black, self.full)
        if self.gamma != 1:
            frame = np.maximum(frame + np.float32(0.05 + 4 * self.noise), 0.01) ** np.float32(self.gamma)
        if self.quality:
            low = float(frame.min())
            step = max(float(frame.max()) - low, 2 * self.contrast) / 255
            grey = np.clip((frame - low) / step, 0, 255).astype(np.uint8)
            packed = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, self.quality])[1]
            frame = cv2.imdecode(packed, cv2.IMREAD_UNCHANGED).reshape(shape) * np.float32(step) + low
        return (1 - frame if self.inverted else frame).astype(np.float32), moved
