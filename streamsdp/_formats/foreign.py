"""Formats that we know and do not read. A refusal names them, where a reader would blame some field."""

import re

_TO_SDPA = "Convert it to SDPA or SeDuMi format, or state the model in CVXPY."
_TO_EDGES = "Save it as an edge list, and read that."
_TO_G2O = "Write its poses and the edges between them as g2o, with information in the place of covariances."
_TO_TABLE = "Save the table as CSV or Parquet, and read that."

_BY_MAGIC = (
    (rb"\x89HDF", "is an HDF5 file, not text. Leave out --format, or open a store with `open`."),
    (rb"\0Zarr", "is a Zarr folder, not text. Name a file, or open a store with `open`."),
    (rb"CDF[\1\2\5]", "is a netCDF file, not text. Leave out --format."),
    (rb"\x28\xb5\x2f\xfd", "is compressed with Zstandard. Pipe it in: zstd -dc FILE | streamsdp ... -"),
    (rb"\xd0\xcf\x11\xe0", "is a spreadsheet workbook. Save the sheet as CSV, and read that."),
    (rb"\x93NUMPY", "is a NumPy array. Load it with numpy.load, and pass it to the Python API."),
    (rb"MATLAB \d\.\d MAT-file", "is a MATLAB file, not text. Leave out --format."),
    (rb"PAR1\x15", "is a Parquet file, not text. Leave out --format; pass a wide table to Python as an array."),
    (rb"# Created by Octave|Octave-1-[LB]", "is in Octave's own format. Save it with `save -v7`, and read that."),
    (rb"version https://git-lfs", "is a Git LFS pointer, not the data. Run `git lfs pull`."),
    (rb"(?s).{257}ustar[\0 ]", "is a tar archive. Unpack it, and name the file that holds the data."),
    (rb"7z\xbc\xaf|Rar!\x1a", "is a 7-Zip or RAR archive. Unpack it, and name the file that holds the data."),
    (rb"ARROW1\0|FEA1\0", f"is an Arrow or Feather file. {_TO_TABLE}"),
    (rb"SQLite format 3\0", f"is an SQLite database. {_TO_TABLE}"),
    (rb"(RDX\d\n)?X\n\0\0\0", f"is an R data file. {_TO_TABLE}"),
    (rb"\x80[\x02-\x05]", f"is a Python pickle, which could run code when it is loaded. {_TO_TABLE}"),
)
# Each is matched at the first line that is neither blank nor a comment, and may look at the lines after it.
_BY_TEXT = (
    (
        r"(?i)<(\?xml|!doctype|html|graphml|gexf)",
        "is a web page or XML. Check the download, or save it as an edge list.",
    ),
    (r"(?i)(\*network.*\n)?\*vertices(\s+\d+)+\n", f"is a Pajek file. {_TO_EDGES}"),
    (r"(?i)((creator|version) .*\n)*graph\s*\[\n", f"is a GML file. {_TO_EDGES}"),
    (r"(?i)(strict )?(di)?graph.*\{\n", f"is a DOT file. {_TO_EDGES}"),
    (r">>(graph|sparse|digraph)6<<", f"is a graph6 file. {_TO_EDGES}"),
    (r"(.*\n){0,5}DIMENSION *: *\d+\n", f"is a TSPLIB file. {_TO_EDGES}"),
    (r'(\[\s*)?\{\s*"[^"\n]*" *:', f"is a JSON file. {_TO_TABLE}"),
    (
        r"(.*\n){1,8}[LDCQ][CBMIG][NBLDCQ]\b.*\n(?i:m(in|ax)imi[sz]e)\b",
        "is a QPLIB file, which is not read. If it has only binary variables and no constraints, write it as a QUBO.",
    ),
    (
        r"\d+\n\d+[ \t]+\d+\n((\d+[ \t]+){2}[-+]?[\d.]+\n){2}",
        "starts with a count of problems, as OR-Library's files do. Save one of them, from its line `n m` on, "
        "and read that with --format mqlib, which maximises.",
    ),
    (
        r"(.*\n)*?((ODOMETRY|LANDMARK)([ \t]+[-+.\deE]+){5}|Pose[23]d_\w*(Node|Factor)\s)",
        f"is a pose graph in iSAM's records, which are not read. {_TO_G2O}",
    ),
    (
        r"(.*\n)*?(VERTEX|EDGE)_(SE2|SE3|RANGE)\S*[ \t]+[-+.\deE]+[ \t]+[A-Za-z]\d+[ \t]",
        f"is a pose graph in the PyFG format, which is not read. {_TO_G2O}",
    ),
    (r"VER\n\d\n", f"is in the Conic Benchmark Format (CBF), which is not read. {_TO_SDPA}"),
    (r"(.*\n){0,40}ROWS\n[NELG]\s+\S+\n", f"is an MPS file, which is not read. {_TO_SDPA}"),
    (
        r"(?i)(min|max)(imi[sz]e|imum)?(\n| \w+:)(\w+:|(.*\n)+(subject to|such that|s\.?t\.?)\n)",
        f"is in the LP format, which is not read. {_TO_SDPA}",
    ),
    (r"[gb]\d( \d+)+\s+# problem", f"is an AMPL .nl file, which is not read. {_TO_SDPA}"),
    (r"(c( .*)?\n)*p +w?cnf ", "is a DIMACS CNF formula, not a graph. State it as a QUBO, and read that."),
    (
        r"(?i).*\n(\d+\s+){3,4}\d+\n[rcpiq][suhzr][ae](\s+\d+){3,4}\n\(",
        "is a Harwell-Boeing or Rutherford-Boeing file. Save it as Matrix Market, and read that.",
    ),
)
_COMMENT = re.compile(r"[#%\\]|\*(?!vertices|network)", re.IGNORECASE)


def refusal_of_bytes(magic: bytes) -> str | None:
    return next((message for pattern, message in _BY_MAGIC if re.match(pattern, magic)), None)


def refusal_of_text(lines: list[str]) -> str | None:
    stripped = (line[:200].strip() for line in lines)
    text = "".join(f"{line}\n" for line in stripped if line and not _COMMENT.match(line))
    return next((message for pattern, message in _BY_TEXT if re.match(pattern, text)), None)
