"""Tiny checkpoints with random weights, as timm and transformers save them."""

import json

import torch

NAMES = ["ant", "backbone", "cat", "dog", "eel"]
SIDE = 32


def save_timm(folder, classes=5):
    import timm
    from timm.models._hub import save_for_hf

    torch.manual_seed(0)
    arguments = {"depth": 1, "embed_dim": 12, "img_size": SIDE}
    model = timm.create_model("vit_tiny_patch16_224", num_classes=classes, **arguments).eval()
    model.pretrained_cfg |= {"input_size": (3, SIDE, SIDE), "mean": (0.1, 0.2, 0.3), "std": (0.4, 0.5, 0.6)}
    labels = {"label_names": NAMES} if classes == len(NAMES) else {}
    save_for_hf(model, folder, model_config=labels, model_args=arguments, safe_serialization=True)
    return model


def save_transformers(folder, shard="1GB"):
    from transformers import ResNetConfig, ResNetForImageClassification

    torch.manual_seed(0)
    labels = {"id2label": dict(enumerate(NAMES)), "label2id": {name: index for index, name in enumerate(NAMES)}}
    model = ResNetForImageClassification(ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1], **labels)).eval()
    model.save_pretrained(folder, max_shard_size=shard)
    processor = {"image_processor_type": "ViTImageProcessor", "size": SIDE, "image_mean": 0.25, "image_std": 0.5}
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    return model


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
