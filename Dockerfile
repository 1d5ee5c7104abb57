# docker build --target cpu -t lred .
# docker build --target cuda -t lred:cuda .
# BASE is any Debian-like image with Python 3.11 or newer and its venv module.
ARG BASE=python:3.11-slim

FROM ${BASE} AS source
ENV PIP_NO_CACHE_DIR=1 PATH=/opt/lred/bin:$PATH
# Before 23.3, pip rejects wheels on PyTorch's index over the spelling of their names.
RUN python3 -m venv /opt/lred && pip install "pip>=23.3"
COPY pyproject.toml README.md LICENSE lred_main.py /src/
COPY converters /src/converters
COPY scanner /src/scanner
COPY fixtures/demo /src/fixtures/demo

# PyPI's torch carries the CUDA libraries, so the host needs only its driver.
FROM source AS build-cuda
RUN pip install "/src[hub,convert,parquet]"

FROM source AS build-cpu
# pip's arguments for a torch without CUDA.
ARG TORCH="torch torchvision --index-url https://download.pytorch.org/whl/cpu"
# The plain onnxruntime is a tenth of the size, and the two must never be installed together.
RUN pip install ${TORCH} \
    && sed -i 's/"onnxruntime-gpu>=/"onnxruntime>=/' /src/pyproject.toml \
    && pip install "/src[hub,convert,parquet]"

FROM ${BASE} AS runtime
RUN useradd --uid 10001 --create-home lred && install -d -o lred /work
ENV PATH=/opt/lred/bin:$PATH
WORKDIR /work
USER 10001
ENTRYPOINT ["lred"]
CMD ["--help"]

FROM runtime AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# torch's Triton kernels are compiled at run time, and this image has no C compiler.
ENV TORCH_DISABLE_NATIVE_JIT=1
COPY --from=build-cuda /opt/lred /opt/lred

FROM runtime AS cpu
COPY --from=build-cpu /opt/lred /opt/lred
