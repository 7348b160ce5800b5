"""streamsdp answer"""

import argparse
from pathlib import Path
from typing import Any

from streamsdp._cli.options import add_overwrite, require_distinct
from streamsdp._cli.report import SHORT, show
from streamsdp._cli.tables import write_table
from streamsdp._errors import InputError
from streamsdp._models import MODELS

HELP = "write the cut, partition, stable set, bits or poses of a result as CSV, its map as g2o, or its signal as .npy"
EXAMPLES = (
    "answer result.zarr",
    "answer result.zarr --out cut.csv",
    "answer result.zarr --out signal.npy",
    "answer result.zarr --out map.g2o",
    "answer result.zarr --check own-map.g2o",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--out", metavar="FILE", help="default: standard output")
    task.add_argument("--check", metavar="FILE", help="judge the poses in a g2o or TORO file by the result's bound")
    parser.add_argument("--json", action="store_true", help="with --check: print one JSON object")
    add_overwrite(parser)


def _write_signal(signal: Any, arguments: argparse.Namespace) -> None:
    import numpy as np

    from streamsdp._store.staging import staged_file

    if not (arguments.out or "").lower().endswith(".npy"):
        raise InputError(f"{arguments.result}: holds a signal, which is written as an array. Add --out FILE.npy.")
    with staged_file(arguments.out, arguments.overwrite) as draft, draft.open("wb") as file:
        np.save(file, signal, allow_pickle=False)


def _check(result: Any, arguments: argparse.Namespace) -> int:
    import streamsdp

    show(arguments, figures := streamsdp.check_poses(result, arguments.check))
    return 0 if figures["globally_optimal"] else SHORT


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from streamsdp._solver.result import load_without_y
    from streamsdp._store.spool import BATCH_RECORDS
    from streamsdp._store.staging import staged_file

    if arguments.out:
        require_distinct(arguments.out, arguments.result)
    result = load_without_y(arguments.result)
    if arguments.check:
        return _check(result, arguments)
    if arguments.json:
        raise InputError("--json: is only for --check. An answer is written as CSV, or as --out tells.")
    model = MODELS.get(result.model or "")
    if not (model and model.output and result.objective is not None):
        remedy = "Use `streamsdp predict`." if "shape" in result.answer else "Its factor is in the file."
        raise InputError(f"{arguments.result}: has no cut, partition, stable set, bits, poses or signal. {remedy}")
    suffix = Path(arguments.out or "").suffix.lower()
    if model.text and suffix == model.text_suffix:
        with staged_file(arguments.out, arguments.overwrite) as draft, draft.open("wb") as file:
            file.writelines(model.text(result))
        return 0
    if not isinstance(table := model.output(result), dict):
        _write_signal(table, arguments)
        return 0
    if suffix == ".npy":
        raise InputError(f"{arguments.out}: this answer is written as CSV, not as an array. End the name in .csv.")
    cuts = range(BATCH_RECORDS, len(next(iter(table.values()))), BATCH_RECORDS)
    batches = zip(*(np.split(column, cuts) for column in table.values()), strict=True)
    write_table(list(table), batches, arguments.out, arguments.overwrite)
    return 0
