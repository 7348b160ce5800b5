"""Pictures of a result. Figures are made without pyplot, so no window opens and no global state changes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsdp._errors import InputError, StreamsdpError
from streamsdp._models import MODELS
from streamsdp._solver.result import Result
from streamsdp._store.staging import staged_file
from streamsdp._types import Array, PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "0.45"


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=_GREY)
    axes.set(xticks=[], yticks=[])


def _whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _history(result: Result, name: str) -> tuple[Array, Array]:
    """The seconds at which a figure was known, and its values."""
    seconds, values = (result.history.get(key, np.zeros(0)) for key in ("seconds", name))
    return seconds[np.isfinite(values)], values[np.isfinite(values)]


def _errors(axes: Any, result: Result) -> None:
    axes.set(title="Convergence", xlabel="seconds")
    for name, colour in (("gap", _BLUE), ("infeasibility", _ORANGE)):
        seconds, values = _history(result, name)
        if values.any():
            # The last point is the checked one. Zeros have no place on a logarithmic scale.
            shown = np.where(values > 0, values, np.nan)
            marked = None if len(values) < 30 else [len(values) - 1]
            axes.semilogy(seconds, shown, color=colour, label=name, marker="o", markersize=4, markevery=marked)
        elif len(values):
            axes.plot([], [], color=colour, label=f"{name}: 0 throughout")
    if not axes.lines:
        _say(axes, "no history was recorded")
        return
    axes.set_yscale("log")
    axes.axhline(result.tol, color=_GREY, linestyle="--", linewidth=1, label="tolerance")
    axes.set_xlim(0, 1.03 * result.history["seconds"].max() or 1)
    axes.legend()


def _ranks(axes: Any, result: Result) -> None:
    axes.set(title="Columns of the factor", xlabel="seconds", ylabel="rank")
    seconds, ranks = _history(result, "rank")
    if not len(ranks):
        _say(axes, f"rank {result.rank}")
        return
    axes.step(seconds, ranks, where="post", color=_BLUE, marker="o", markersize=4, markevery=[len(ranks) - 1])
    axes.set(xlim=(0, 1.03 * seconds.max() or 1), ylim=(0, 1.1 * ranks.max() + 0.1))
    _whole_ticks(axes.yaxis)


def _primal_spectrum(axes: Any, result: Result) -> None:
    axes.set(title="Nonzero eigenvalues of X", xlabel="position, from the largest")
    gram = result.factor.conj().T @ result.factor
    if not np.isfinite(gram).all() or not gram.any():
        _say(axes, "the factor is not finite" if gram.any() else "X is zero")
        return
    values = np.linalg.eigvalsh(gram)[::-1]
    values = values[values > 1e-15 * values[0]]
    axes.semilogy(np.arange(1, len(values) + 1), values, "o", color=_BLUE, markersize=4)
    axes.set(xlim=(0.5, len(values) + 0.5), ylim=(values[-1] / 4, values[0] * 4))
    _whole_ticks(axes.xaxis)


def _slack_spectrum(axes: Any, result: Result) -> None:
    positions, values = result.slack_spectrum.T
    exact = np.array_equal(positions, np.arange(1, result.n + 1))
    estimated = ", estimated by Lanczos" if len(values) and not exact else ""
    axes.set(title=f"Eigenvalues of Z(y){estimated}", xlabel="position, from the smallest")
    if not len(values):
        _say(axes, "not computed: the result has no bound")
        return
    axes.axhline(0, color=_GREY, linewidth=1)
    axes.plot(positions, values, "o" if exact else "o-", color=_ORANGE, markersize=4, linewidth=1)
    typical = float(np.median(np.abs(values)))
    if 1e-9 * np.abs(values).max() < typical < 0.02 * np.abs(values).max():  # An outlier would flatten the rest.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)), linscale=2)
    if result.n > 50:  # The few eigenvalues near zero are the ones that matter.
        axes.set_xscale("log")
    else:
        _whole_ticks(axes.xaxis)


def _picture(axes: Any, title: str, points: Array, colour: str) -> None:
    axes.plot(*points.T, color=colour, linewidth=0.6, marker=".", markersize=1.5, markeredgewidth=0, rasterized=True)
    axes.set(title=title, xlabel="x", ylabel="y")
    axes.set_aspect("equal", adjustable="datalim")


def _title(result: Result) -> str:
    figures = {"objective": result.objective, "bound": result.bound}
    known = [f"{name} {value:.8g}" for name, value in figures.items() if value is not None]
    return f"{result.model or 'SDP'}, n = {result.n:,}, m = {result.m:,}: {', '.join([result.status, *known])}"


def plot(result: Result, path: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
    """Draw the gap, the infeasibility and the rank against time, and the spectra of X and Z(y).

    For a pose graph it also draws the trajectory, before and after. Between checks of the bound, the gap and the
    infeasibility are the method's estimates. It needs the `plot` extra.

    Args:
        result: What `solve`, `recover` or `load_result` returns.
        path: A file to write, whose ending gives the format, such as .png, .svg or .pdf. By default none is written.
        overwrite: Whether an existing file may be replaced.

    Returns:
        A Matplotlib figure. It is made without pyplot, so no window opens.

    Raises:
        InputError: If the ending of `path` names no format.
        OutputError: If the file exists and `overwrite` is not set, or cannot be written.
        StreamsdpError: If Matplotlib is not installed.
    """
    if not isinstance(result, Result):
        raise InputError(f"result: is a {type(result).__name__}. Pass what solve or load_result returns.")
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise StreamsdpError("plot: needs matplotlib. Run: pip install 'streamsdp[plot]'") from error
    model = MODELS.get(result.model or "")
    pictures = model.pictures(result) if model and model.pictures and result.objective is not None else {}
    heights = [6.0] * bool(pictures) + [3.75, 3.75]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    format_ = Path(path or "").suffix.lower().removeprefix(".")
    # PGF would start LaTeX.
    if path is not None and (format_ not in figure.canvas.get_supported_filetypes() or format_ == "pgf"):
        raise InputError(f"{path}: the name does not tell the format. End it in .png, .svg or .pdf.")
    figure.suptitle(_title(result), parse_math=False, usetex=False)
    panels = (_errors, _primal_spectrum, _ranks, _slack_spectrum)
    grid = figure.subplots(len(heights), 2, height_ratios=heights)
    for axes, (title, points), colour in zip(grid[0], pictures.items(), (_ORANGE, _BLUE), strict=False):
        _picture(axes, title, points, colour)
    for draw, axes in zip(panels, grid[-2:].flat, strict=True):
        axes.grid(alpha=0.25)
        draw(axes, result)
    if path is not None:
        with staged_file(path, overwrite) as draft:
            figure.savefig(draft, format=format_, dpi=120)
    return figure
