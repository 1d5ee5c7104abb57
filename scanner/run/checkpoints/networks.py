"""A checkpoint -> a torch network. The libraries get the config and the tensors, and never a path or a repository."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from converters.errors import ModelError, first_line
from scanner.run.checkpoints.configs import Recipe
from scanner.run.checkpoints.files import Checkpoint
from scanner.run.checkpoints.layout import CONFIG

_FIX = f"Check that {CONFIG} belongs to these weights, or save the model again."


@dataclass(frozen=True)
class Network:
    module: nn.Module  # pixels to logits
    channels: int
    size: tuple[int, int] | None  # as config.json has it
    labels: object  # those that only the library would find
    unused: list[str]  # tensors of the checkpoint


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixels: Tensor) -> Tensor:
        return self.model(pixel_values=pixels, return_dict=True).logits


def build(checkpoint: Checkpoint) -> Network:
    recipe, tensors = checkpoint.recipe, _tensors(checkpoint)
    try:
        network = (_from_timm if recipe.library == "timm" else _from_transformers)(recipe, tensors)
    except (ModelError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"{recipe.library} cannot build this model ({first_line(error)}). {_FIX}") from error
    network.module.eval().requires_grad_(False)
    return network


def some(names: Iterable[str]) -> str:
    first, *others = sorted(names)
    return f"{first[:80]!r} and {len(others)} more" if others else repr(first[:80])


def _tensors(checkpoint: Checkpoint) -> dict[str, Tensor]:
    import safetensors.torch

    tensors: dict[str, Tensor] = {}
    for name in checkpoint.weights:
        content = checkpoint.read(name)
        if content.startswith(b"version https://git-lfs"):
            raise ModelError(f"{name} is a Git LFS pointer, not the weights. Run `git lfs pull`.")
        try:
            shard = safetensors.torch.load(content)
        except (safetensors.SafetensorError, KeyError, ValueError) as error:
            raise ModelError(f"{name} is truncated, damaged or not safetensors. Download it again.") from error
        if repeated := shard.keys() & tensors.keys():
            raise ModelError(f"several shards hold {some(repeated)}. Save the model again.")
        tensors |= shard
    return tensors


def _check_complete(missing: Iterable[str], misshapen: Iterable[str]) -> None:
    """Both libraries can carry on with random numbers in their place."""
    if needed := [name for name in missing if not name.endswith("num_batches_tracked")]:
        raise ModelError(f"the checkpoint lacks weights that its architecture needs ({some(needed)}). {_FIX}")
    if misshapen:
        raise ModelError(f"some weights do not have the shape that the architecture needs ({some(misshapen)}). {_FIX}")


def _from_timm(recipe: Recipe, tensors: dict[str, Tensor]) -> Network:
    import timm
    from timm.data import ImageNetInfo, infer_imagenet_subset

    stated = recipe.timm_settings
    shaping = {"input_size": tuple(stated["input_size"]), "fixed_input_size": bool(stated.get("fixed_input_size"))}
    if recipe.timm_classes is not None:
        shaping["num_classes"] = recipe.timm_classes
    arguments = recipe.config.get("model_args") or {}
    with timm.layers.set_layer_config(exportable=True):
        # Not `create_model`, some of whose arguments load files.
        create = timm.models.model_entrypoint(recipe.architecture)
        model = create(pretrained=False, pretrained_cfg=None, pretrained_cfg_overlay=shaping, **arguments)

    tensors = {name.removeprefix("timm_model."): tensor for name, tensor in tensors.items()}  # as transformers saves
    wanted = model.state_dict()
    misshapen = [name for name in wanted.keys() & tensors.keys() if wanted[name].shape != tensors[name].shape]
    _check_complete(wanted.keys() - tensors.keys(), misshapen)
    if unused := model.load_state_dict(tensors, strict=False).unexpected_keys:  # timm refuses these too
        raise ModelError(f"the checkpoint has weights that its architecture has no place for ({some(unused)}). {_FIX}")

    labels = stated.get("label_names") or stated.get("labels")
    if not labels and (subset := infer_imagenet_subset(model)):
        imagenet = ImageNetInfo(subset)
        labels = [(synset, imagenet.label_name_to_description(synset)) for synset in imagenet.label_names()]
    channels, height, width = stated["input_size"]
    return Network(model, arguments.get("in_chans") or channels, (height, width), labels, [])


def _from_transformers(recipe: Recipe, tensors: dict[str, Tensor]) -> Network:
    import transformers
    from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING_NAMES as CLASSIFIERS

    known = CLASSIFIERS.get(recipe.config.get("model_type", ""), ())
    if recipe.architecture not in ([known] if isinstance(known, str) else known) or "Timm" in recipe.architecture:
        raise ModelError(f"{recipe.architecture!r} does not fit the rest of {CONFIG}. Save the model again.")
    kind = getattr(transformers, recipe.architecture)
    config = kind.config_class.from_dict(copy.deepcopy(recipe.config))
    model, loading = kind.from_pretrained(
        None,
        config=config,
        state_dict=tensors,
        dtype=torch.float32,
        attn_implementation="eager",
        use_kernels=False,  # they come from the Hub
        local_files_only=True,
        ignore_mismatched_sizes=True,  # so that they are listed
        output_loading_info=True,
    )
    _check_complete(loading["missing_keys"], [name for name, *_ in loading["mismatched_keys"]])
    vision = getattr(config, "vision_config", config)
    side = getattr(vision, "image_size", None)
    size = (side, side) if isinstance(side, int) else side and (side[0], side[1])
    return Network(_Logits(model), getattr(vision, "num_channels", 3), size, None, list(loading["unexpected_keys"]))
