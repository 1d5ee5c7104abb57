"""`timm` and `transformers` safetensors -> a checked ONNX file. No pickle is loaded, and no foreign code is run."""
