"""Rebuild the corpus: python -m benchmarks.corpus CLONES CORPUS. Run it again to go on where it stopped."""

import argparse
import sys
from pathlib import Path

from benchmarks.corpus import build, clones, images, manifest
from benchmarks.corpus.errors import BuildError


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    listed = manifest.load(arguments.manifest)
    folders = build.Folders(arguments.clones, arguments.corpus, arguments.ready)
    wanted = [model for model in listed.models if not arguments.format or model.format in arguments.format]
    missing = set()
    for model in wanted:
        if build.is_built(model, folders):
            continue
        image_set = listed.image_sets[model.images]
        if absent := _absent_repositories(model, image_set, folders):
            missing.update(absent)
            continue
        try:
            build.build(model, image_set, folders, arguments.per_class)
            print(f"{model.name}: built", flush=True)
        except (BuildError, ImportError) as error:
            print(f"{model.name}: {error}", flush=True)

    built = sum(build.is_built(model, folders) for model in wanted)
    print(f"{built} of {len(wanted)} models are built.")
    if missing:
        print("Repositories still missing:", *sorted(missing), sep="\n")
    return 0 if built == len(wanted) else 1


def _absent_repositories(model: manifest.Model, image_set: manifest.ImageSet, folders: build.Folders) -> list[str]:
    needed = [image_set.repo]
    if model.format != "timm" and not (folders.ready and model.ready_model):
        needed.append(model.repo)
    absent = []
    for repo in needed:
        try:
            clones.find(folders.clones, repo)
        except clones.MissingRepository:
            absent.append(repo)
    return absent


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus", description=__doc__)
    parser.add_argument("clones", type=Path, help="a folder of git clones, each at OWNER/NAME or OWNER+NAME")
    parser.add_argument("corpus", type=Path, help="the folder to fill")
    parser.add_argument("--format", action="append", help="build only the models of this format; may be repeated")
    parser.add_argument("--ready", type=Path, help="the folder that holds the manifest's ready_model and ready_images")
    parser.add_argument("--per-class", type=int, default=images.TRAIN_A_CLASS, help="the most images in train.npz")
    parser.add_argument("--manifest", type=Path, default=manifest.PATH)
    return parser


if __name__ == "__main__":
    sys.exit(main())
