"""The known ways to turn pixels into a model's input. Mean and std are on the 0-1 scale."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Convention:
    name: str
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    bgr: bool = False
    planar: bool = False  # for flat inputs: channel after channel, rather than pixel after pixel

    def for_channels(self, channels: int) -> bool:
        return channels == 3 or (len(self.mean) == len(self.std) == 1 and not self.bgr)


_BYTE = (1 / 255,)
_IMAGENET_MEAN, _CIFAR10_MEAN = (0.485, 0.456, 0.406), (0.4914, 0.4822, 0.4465)

# In order of preference, for when the images cannot tell two apart.
CONVENTIONS = {
    convention.name: convention
    for convention in (
        Convention("0-1"),
        Convention("0-255", std=_BYTE),
        Convention("-1..1", (0.5,), (0.5,)),
        Convention("imagenet", _IMAGENET_MEAN, (0.229, 0.224, 0.225)),
        Convention("cifar10", _CIFAR10_MEAN, (0.247, 0.2435, 0.2616)),
        Convention("cifar10-narrow", _CIFAR10_MEAN, (0.2023, 0.1994, 0.201)),
        Convention("cifar100", (0.5071, 0.4865, 0.4409), (0.2673, 0.2564, 0.2762)),
        Convention("clip", (0.4815, 0.4578, 0.4082), (0.2686, 0.2613, 0.2758)),
        Convention("gtsrb", (0.3337, 0.3064, 0.3171), (0.2672, 0.2564, 0.2629)),
        Convention("mnist", (0.1307,), (0.3081,)),
        Convention("fashion-mnist", (0.286,), (0.353,)),
        Convention("centred", (0.5,)),
        Convention("centred-255", (128 / 255,), _BYTE),
        Convention("imagenet-255", _IMAGENET_MEAN, _BYTE),
        Convention("caffe", (123.68 / 255, 116.779 / 255, 103.939 / 255), _BYTE, bgr=True),
        Convention("0-1-bgr", bgr=True),
        Convention("0-255-bgr", std=_BYTE, bgr=True),
    )
}
