"""Tell a vector of features from a score for each class, by how it is made, how wide it is and what it is called."""

import math
from dataclasses import dataclass

from converters import tail
from converters.head import Head
from converters.program import Program, Step
from converters.tail import kind

_FEWEST = 32  # features
_ACTIVATIONS = {
    *("Relu", "LeakyRelu", "PRelu", "Elu", "Selu", "Gelu", "Erf", "Clip", "HardSwish", "HardSigmoid", "Swish", "Mish"),
    "MaxPool",
}
_NORMALISING = {"LpNormalization", "ReduceL2", "LayerNormalization", "SkipLayerNormalization", "Sqrt"}
_FEATURE_WORDS = ("feat", "embed", "hidden", "pool", "latent", "descriptor")
SCORE_WORDS = ("logit", "prob", "score", "softmax", "pred", "class")


@dataclass(frozen=True)
class Embedding:
    """Why a head's numbers look like features."""

    reason: str
    sure: bool


def embedding(program: Program, head: Head) -> Embedding | None:
    """None for class scores. Layers have round widths, and tasks seldom have a round number of classes."""
    products, steps = tail.after_last_products(program, head.value)
    is_squashed = head.link != "logits" or any(step.op.endswith("Softmax") for step in steps)
    if head.columns < _FEWEST or not products or is_squashed:
        return None
    name, is_round = head.output.lower(), head.columns % _FEWEST == 0
    ops = {kind(step) for step in steps} | {str(step.attributes.get("activation")) for step in products}
    if "Sigmoid" in ops and any("Conv" in step.op for step in products):
        ops.add("Swish")  # as it is written out; after a dense layer, a sigmoid gives scores
    if "Concat" not in ops and all(_is_map(program, step, head.columns) for step in products):
        return Embedding("they are a convolution's map, flattened", sure=True)
    if ops & _NORMALISING and is_round:
        return Embedding("they are normalised as a whole", sure=True)
    if ops & _ACTIVATIONS:
        if len(products) == 1 and _scores_each_place(program, products[0], is_round):
            return Embedding("they come from an activation", sure=False) if is_round else None
        return Embedding("they come from an activation, with no layer for classes after it", sure=is_round)
    if any(word in name for word in SCORE_WORDS):
        return None
    if any(word in name for word in _FEATURE_WORDS):
        return Embedding("the output's name says so", sure=is_round)
    if head.columns >= 128 and head.columns % 64 == 0:
        return Embedding("that is a usual width for an embedding", sure=False)
    return None


def _is_map(program: Program, product: Step, columns: int) -> bool:
    shape = program.shapes[product.outputs[0]]
    return "Conv" in product.op and len(shape) > 2 and shape[1] < columns and columns % shape[1] == 0


def _scores_each_place(program: Program, product: Step, is_round: bool) -> bool:
    """SqueezeNet and its like end in a 1x1 convolution, a ReLU and a mean. So do backbones, which widen there."""
    weights = next((program.constants[name] for name in product.inputs[1:2] if name in program.constants), None)
    if "Conv" not in product.op or weights is None or math.prod(weights.shape[2:]) > 1:
        return False
    return not is_round or weights.shape[0] < weights.shape[1]
