"""Each recovered trigger on unseen images, in onnxruntime, before the verdict."""
