import json

import pytest

from scanner.errors import InputError
from scanner.inputs import sidecar


def read(folder, name, config):
    (folder / name).write_text(json.dumps(config))
    return sidecar.read_preprocessor(sidecar.find(folder / "model.onnx"))


def test_a_crop_percentage_enlarges_before_the_crop(tmp_path):
    config = {"size": {"shortest_edge": 224}, "crop_pct": 0.875, "image_mean": [0.5] * 3, "image_std": [0.25] * 3}
    found = read(tmp_path, sidecar.PREPROCESSOR, config)
    assert (found.geometry.resize, found.size, found.convention.std) == (256, (224, 224), (0.25,) * 3)


@pytest.mark.parametrize("key", ["do_flip_channels", "do_flip_channel_order"])
def test_channels_are_flipped_under_either_name(tmp_path, key):
    assert read(tmp_path, sidecar.PREPROCESSOR, {key: True}).convention.bgr


def test_timm_keeps_its_preprocessing_in_the_config(tmp_path):
    timm = {"input_size": [3, 224, 224], "crop_pct": 0.95, "interpolation": "bicubic", "mean": [0.5], "std": [0.2]}
    found = read(tmp_path, sidecar.CONFIG, {"pretrained_cfg": timm})
    assert (found.geometry.resize, found.geometry.resample, found.size) == (235, 3, (224, 224))
    assert (found.convention.mean, found.convention.std) == ((0.5,), (0.2,))
    assert read(tmp_path, sidecar.CONFIG, {"pretrained_cfg": timm | {"crop_mode": "squash"}}).geometry.resize == (
        235,
        235,
    )
    assert read(tmp_path, sidecar.CONFIG, {"learning_rate": 0.1}) is None
    with pytest.raises(InputError, match="makes no sense"):
        read(tmp_path, sidecar.CONFIG, {"pretrained_cfg": timm | {"std": [0]}})
