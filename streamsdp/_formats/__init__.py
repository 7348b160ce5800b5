"""Files to batches of records and back, and the registry of formats. Knows nothing of SDPs beyond each grammar."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamsdp._registry import lazy

#: The kinds of content that models take. A format may name others.
GRAPH, RATINGS, QUBO = "a graph", "ratings", "a QUBO"
MATLAB_MAGIC = b"MATLAB "
NETCDF_MAGICS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: What a `Source` has for the content of a Zarr folder.
ZARR_MAGIC = b"\0Zarr"
POSE_GRAPH = "a pose graph"


class Content(NamedTuple):
    """What an opened file holds."""

    #: The kinds that it can be taken for, the likeliest first.
    kinds: tuple[str, ...]
    #: From the final `ReadOptions` to what the model's `build` takes: `Triplets` for a graph or ratings.
    read: Callable[[Any], Any]

    @classmethod
    def matrix(cls, graph: bool, read: Callable[[Any], Any]) -> "Content":
        return cls((GRAPH, RATINGS, QUBO) if graph else (RATINGS, GRAPH, QUBO), read)


@dataclass(frozen=True)
class Format:
    #: (file, ReadOptions) -> Content. The file is a `Source` for a format with `magic`, and else a `Head`.
    open: Callable[[Any, Any], Content]
    #: The first bytes of a binary format.
    magic: bytes | tuple[bytes, ...] | None = None
    #: Text is recognised by the first sure sign in its head; else by its suffix; else by the first guess.
    sign: Callable[[Any], bool] | None = None
    suffixes: tuple[str, ...] = ()
    guess: Callable[[Any], bool] | None = None
    #: Whether a path may go on to name a member of the file, as in data.h5ad:obsp/distances.
    has_members: bool = False


def _in(module: str, suffixes: tuple[str, ...] = (), magic: bytes | None = None, **functions: str) -> Format:
    parts: dict[str, Any] = {role: lazy(f"_formats.{module}:{name}") for role, name in functions.items()}
    return Format(**parts, suffixes=suffixes, magic=magic)


def _container(magic: bytes | tuple[bytes, ...]) -> Format:
    return Format(lazy("_formats.containers:open_arrays"), magic, has_members=True)


FORMATS = {
    "mtx": _in("graphs.numbered", (".mtx",), open="open_matrix_market", sign="is_matrix_market"),
    "dimacs": _in("graphs.numbered", (".col", ".clq"), open="open_dimacs", sign="is_dimacs"),
    "qubo": _in("graphs.qubo", (".qubo",), open="open_qubo", sign="is_qubo"),
    "coo": _in("graphs.qubo", open="open_coo", sign="is_coo"),
    "biqmac": _in("graphs.qubo", open="open_biqmac"),
    "mqlib": _in("graphs.qubo", open="open_mqlib"),
    "netflix": _in("tables.netflix", open="open_netflix", sign="is_netflix"),
    "g2o": _in("graphs.pose_graphs", (".g2o",), open="open_pose_graph", sign="is_g2o"),
    "toro": _in("graphs.pose_graphs", (".toro",), open="open_pose_graph", sign="is_toro"),
    "sdpa": _in("sdp.sdpa", (".dat-s", ".sdpa"), open="open_sdpa", sign="is_sdpa"),
    "metis": _in("graphs.counted", open="open_metis", guess="is_metis"),
    "gset": _in("graphs.counted", open="open_gset", guess="is_gset"),
    "edges": _in("tables.table", open="open_edges"),
    "ratings": _in("tables.table", open="open_ratings"),
    "table": _in("tables.wide", open="open_wide"),
    "sedumi": _in("sdp.sedumi", magic=MATLAB_MAGIC, open="open_sedumi"),
    "npz": _in("npz", magic=b"PK\x03\x04", open="open_npz"),
    "parquet": _in("tables.parquet", magic=b"PAR1\x15", open="open_parquet"),
    "hdf5": _container(b"\x89HDF"),
    "netcdf": _container(NETCDF_MAGICS),
    "zarr": _container(ZARR_MAGIC),
}
