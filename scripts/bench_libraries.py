"""Time the text scanner beside the library that could replace it.

    python scripts/bench_libraries.py scanner [--records 5000000]

Both sides get one thread. The times are of the work alone, without start-up.
"""

import tempfile
from pathlib import Path

import numpy as np
import records
from bench_import import write_pairs
from measure import best_time

from streamsdp._formats.source import Source
from streamsdp._formats.text.tokens import Dialect, blocks


def scanner(count: int, record: records.Record) -> None:
    import pyarrow
    import pyarrow.csv as csv

    pyarrow.set_cpu_count(1)
    kinds = {"edge list": (None, "\t"), "ratings": (lambda k: k % 9 / 2, ","), "real weights": (np.sin, " ")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        for kind, (values, separator) in kinds.items():
            write_pairs(path, count, "", values, separator.encode())

            def ours(separator: str = separator) -> None:
                assert sum(map(len, blocks(Source(path), Dialect(separator)))) >= count

            def theirs(separator: str = separator) -> None:
                reading = csv.ReadOptions(use_threads=False, autogenerate_column_names=True)
                assert sum(map(len, csv.open_csv(path, reading, csv.ParseOptions(delimiter=separator)))) == count

            record.add(file=kind, bytes=path.stat().st_size, ours=best_time(ours, 3), pyarrow=best_time(theirs, 3))


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("part", choices=("scanner",))
    parser.add_argument("--records", type=int, default=5_000_000)
    options = parser.parse_args()
    with records.Record(options.part, options.save) as record:
        scanner(options.records, record)


if __name__ == "__main__":
    main()
