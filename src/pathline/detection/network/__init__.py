"""The learned detector. `Pyramid` prepares a sample, and a `NetworkDetector` reads frames at one scale.

steadying, inputs, pyramid   a frame and the scenery, as the network wants them at each scale
runtime, instances, level    the U-Net's maps, the objects in them, and each one's traits
survey, filtering            the judge of objects; what options and clicks change in its odds
teaching                     last layers that are fitted to a user's marks
centring                     centres and their errors, from the pixels
learning, detector           all of that as a detector

`training/`, beside the source, makes the files in `weights/` from simulations.
"""

from pathline.detection.network.detector import NetworkDetector
from pathline.detection.network.pyramid import Pyramid

__all__ = ["NetworkDetector", "Pyramid"]
