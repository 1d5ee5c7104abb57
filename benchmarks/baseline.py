"""The plain script that a user would write: onnx2torch, the paper's loop, one target at a time."""

import argparse
import json
import math
import time

import numpy as np
import onnx
import onnx2torch
import torch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="takes NHWC pixels from 0 to 255 and returns probabilities")
    parser.add_argument("images")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--limit", type=float, default=math.inf, help="give up after this many seconds")
    args = parser.parse_args()
    deadline = time.monotonic() + args.limit

    model = onnx.load(args.model)
    for node in [node for node in model.graph.node if node.op_type == "Constant"]:  # onnx2torch wants initializers
        node.attribute[0].t.name = node.output[0]
        model.graph.initializer.append(node.attribute[0].t)
        model.graph.node.remove(node)
    network = onnx2torch.convert(model).eval().to(args.device)
    arrays = np.load(args.images)
    rows = np.concatenate([np.flatnonzero(arrays["y"] == label)[:24] for label in np.unique(arrays["y"])])
    x, y = (
        torch.tensor(arrays["x"][rows], device=args.device) / 255,
        torch.tensor(arrays["y"][rows], device=args.device),
    )
    with torch.no_grad():
        right = torch.cat([network(255 * part).argmax(1) for part in x.split(100)]) == y
    by_class = [x[right & (y == label)][:8] for label in y.unique()]

    gradients, norms = 0, []
    for target in range(len(by_class)):
        sources = torch.stack([images for label, images in enumerate(by_class) if label != target])
        v, w = (
            torch.zeros_like(x[0], requires_grad=True),
            torch.full((len(sources),), 1 / len(sources), device=x.device),
        )
        while time.monotonic() < deadline:
            p = network(255 * (sources + v).clamp(0, 1).flatten(0, 1)).unflatten(0, (-1, 8))
            q = (p.argmax(2) == target).float().mean(1)
            if (Q := float(w @ q)) >= 0.9:
                norms.append(float(v.detach().norm()))
                break
            (gradient,) = torch.autograd.grad(w @ p[..., target].clamp(min=1e-38).log().mean(1), v)
            gradients += 8 * len(sources)
            v.data += 0.01 * gradient / gradient.norm()
            w = (q / -math.log(Q)).softmax(0) if Q else torch.full_like(w, 1 / len(w))
    print(json.dumps({"gradients": gradients, "result": f"{len(norms)} of {len(by_class)} targets done"}))


if __name__ == "__main__":
    main()
