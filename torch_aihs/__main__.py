"""The command line: `python -m torch_aihs demo`, `check` and `reproduce`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_aihs.experiments.check import check
from torch_aihs.experiments.demo import demo
from torch_aihs.experiments.paper.food import read_foods
from torch_aihs.experiments.paper.study import DEFAULT_REPLICATIONS, EXHIBITS, Study

_EXTRAS = {"sklearn": "sklearn", "transformers": "pretrained"}
_LEAST_ROWS = 30_000  # with fewer, some of the race's classes would have no example


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        if options.command == "demo":
            demo(options.data, options.backbone, options.device)
        elif options.command == "check":
            if not check(options.device, options.rows):
                parser.exit(1)
        else:
            _reproduce(options)
    except (ImportError, OSError, ValueError) as error:
        extra = _EXTRAS.get(str(getattr(error, "name", None)).partition(".")[0])
        remedy = f". In the checkout, run: pip install '.[{extra}]'" if extra else ""
        parser.exit(1, f"error: {error}{remedy}\n")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m torch_aihs")
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("demo", help="fit a head on real images, beside its peers")
    show.add_argument("--data", type=Path, metavar="DIR", help="Fashion-MNIST's four IDX files")
    show.add_argument("--backbone", metavar="NAME", help="a model such as microsoft/resnet-50")
    test = commands.add_parser("check", help="test the accuracy, and race the usual rivals")
    test.add_argument(
        "--rows", type=_rows, help="of the race (default: 120000 on CUDA, else 30000)"
    )
    make = commands.add_parser("reproduce", help="make the paper's tables and figures")
    make.add_argument("names", nargs="*", help=f"any of {', '.join(EXHIBITS)} (default: all)")
    make.add_argument(
        "--replications",
        type=int,
        default=DEFAULT_REPLICATIONS,
        help="draws to average (default: %(default)s; the paper has 1000)",
    )
    make.add_argument("--rows", type=int, default=2**17, help="n (default: %(default)s)")
    make.add_argument(
        "--foods",
        type=Path,
        metavar="CSV",
        help="Figure 6's table of foods (default: scikit-learn's diabetes table)",
    )
    make.add_argument("--out", type=Path, default=Path("results"), help="(default: %(default)s)")
    for command in (show, test, make):
        command.add_argument("--device", type=_device, default="cpu", help="such as cuda")
    return parser


def _device(name: str) -> str:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise argparse.ArgumentTypeError(f"torch cannot use {name!r}: {reason}") from None
    return name


def _rows(text: str) -> int:
    if not text.isdecimal() or int(text) < _LEAST_ROWS:
        raise argparse.ArgumentTypeError(f"pass a whole number of at least {_LEAST_ROWS}")
    return int(text)


def _reproduce(options: argparse.Namespace) -> None:
    names = [name for name in options.names if name != "all"] or EXHIBITS
    if unknown := [name for name in names if name not in EXHIBITS]:
        raise ValueError(f"There is no {unknown[0]!r}. Choose from {', '.join(EXHIBITS)}.")
    study = Study(options.replications, options.rows, device=options.device)
    path = options.foods
    foods = (*read_foods(path), path.name) if path and "figure6" in names else ()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        exhibit = study.figure6(*foods) if name == "figure6" else getattr(study, name)()
        exhibit.save(options.out / name)
        source = f", on {exhibit.table.rows[0]['data']}" if name == "figure6" else ""
        print(f"{exhibit}{source}\nSaved as {options.out / name}.png and .csv\n", flush=True)


if __name__ == "__main__":
    main()
