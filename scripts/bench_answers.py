"""The answers of the graph models at three efforts, on one thread, and the time that the search takes.

    python scripts/bench_answers.py DATA

The reference is the best known cut or stable set; for a bisection, the best of ten runs of METIS, which needs pymetis.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import records
import scipy.sparse as sparse

import streamsdp

CUTS = {"G1": 11624, "G11": 564, "G14": 3064, "G22": 13359, "G55": 10299, "G63": 27047}
CUTS |= {"G67": 6950, "G70": 9595, "G81": 14060}
MESHES = ("cs4", "fe_pwt", "delaunay_n15", "luxembourg.osm")
#: By the length of the words.
CODES = {9: 52, 10: 94}


def deletion_graph(bits: int) -> sparse.csr_array:
    """Two words are joined if deleting one bit from each can give the same word."""
    words, places = np.divmod(np.arange(bits << bits), bits)
    shorter = sparse.csr_array(
        (np.ones(len(words)), (words, words >> places + 1 << places | words & (1 << places) - 1))
    )
    return shorter @ shorter.T


def by_metis(path: Path) -> int:
    import pymetis

    lines = [line for line in path.read_text().splitlines() if not line.startswith("%")]
    lists = [[int(word) - 1 for word in line.split()] for line in lines[1 : 1 + int(lines[0].split()[0])]]
    return min(pymetis.part_graph(2, lists, options=pymetis.Options(seed=seed, ufactor=1))[0] for seed in range(10))


def cases(data: Path) -> Iterator[tuple[str, streamsdp.Problem, float, int]]:
    """With a tolerance and a reference."""
    for name, best in CUTS.items():
        yield name, streamsdp.read(data / "gset" / f"{name}.txt"), 1e-4, best
    for name in MESHES:
        yield name, streamsdp.read(path := data / "graphs" / f"{name}.graph", model="bisection"), 1e-4, by_metis(path)
    for bits, best in CODES.items():
        yield f"1dc.{1 << bits}", streamsdp.theta(deletion_graph(bits)), 1e-2, best


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--effort", type=float, default=25, help="of the longest search")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    streamsdp.compile_kernels()
    with records.Record("answers", options.save, effort=options.effort) as record:
        for name, problem, tol, reference in cases(options.data):
            row = {}
            for column, effort in (("rounded", 0), ("default", 1), ("longer", options.effort)):
                start = time.perf_counter()
                result = streamsdp.solve(problem, tol=tol, threads=1, seed=options.seed, effort=effort)
                row[column] = result.answer.get("cut_weight", result.answer.get("stable_set_size"))
                row[f"{column}_seconds"] = time.perf_counter() - start - result.seconds
            record.add(model=problem.model, graph=name, reference=reference, solve_seconds=result.seconds, **row)


if __name__ == "__main__":
    main()
