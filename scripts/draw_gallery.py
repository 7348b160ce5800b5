"""Draw the pictures of docs/gallery.md by running the Python blocks on that page.

    python scripts/draw_gallery.py

Each block is followed on the page by a picture, figures/gallery-NAME.png. The function NAME here draws it, and its
parameters are filled with the block's variables of the same names. What the blocks print is shown, to be compared with
the output on the page.
"""

import inspect
import io
import os
import re
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

import streamsdp

ROOT = Path(__file__).resolve().parent.parent
BLUE, ORANGE, GREY, INK = "#0072b2", "#e07b22", "#c4c9cf", "#22272e"
EXAMPLE = re.compile(r"^```python\n(.*?)^```.*?\(figures/gallery-(\w+)\.png\)", re.MULTILINE | re.DOTALL)


def panels(*titles, height):
    """A row of bare axes with equal scales."""
    figure = Figure(figsize=(8, height), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.1)
    row = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
    return figure, row


def segments(points, pairs, axes, colour, width):
    axes.add_collection(LineCollection(points[pairs], colors=colour, linewidths=width, capstyle="round"))
    axes.autoscale()


def each_once(edges):
    return np.unique(np.sort(np.column_stack(edges), axis=1), axis=0)


def cut(points, edges, result):
    side, pairs = result.answer["cut"], each_once(edges)
    crossing = side[pairs[:, 0]] != side[pairs[:, 1]]
    figure, (whole, chosen) = panels(f"The graph: {len(pairs)} edges", f"The cut: {crossing.sum()} edges", height=4.1)
    segments(points, pairs, whole, GREY, 1)
    whole.scatter(*points.T, s=30, color="#7b848f", edgecolors="white", zorder=3)
    segments(points, pairs[crossing], chosen, INK, 1)
    chosen.scatter(*points.T, s=60, c=np.where(side > 0, BLUE, ORANGE), edgecolors="white", zorder=3)
    return figure


def mesh(points, triangles, edges_of, result):
    side, pairs = result.answer["partition"], each_once(edges_of(triangles))
    figure, (axes,) = panels("", height=3.5)
    # A triangle's sum is -3 or 3 within a half, and -1 or 1 along the cut.
    fills = ListedColormap(["#fbe6d2", "white", "white", "#d3e7f3"])
    axes.tripcolor(*points.T, triangles, facecolors=side[triangles].sum(axis=1), cmap=fills, vmin=-4, vmax=4)
    for total, colour, width in ((2, BLUE, 0.6), (-2, ORANGE, 0.6), (0, INK, 2)):
        segments(points, pairs[side[pairs].sum(axis=1) == total], axes, colour, width)
    axes.margins(0.01)
    return figure


def ratings(problem, result):
    table = np.loadtxt("data/ratings.csv", str, delimiter=",", skiprows=1)
    (users, row), (films, column) = (np.unique(ids, return_inverse=True) for ids in table.T[:2])
    given = np.full((len(users), len(films)), np.nan)
    given[row, column] = table[:, 2].astype(float)
    predicted = streamsdp.predict(result, users[:, None], films)

    # Sorting by the angle in the two leading singular vectors puts similar tastes side by side.
    tastes = predicted - predicted.mean(axis=0) - predicted.mean(axis=1, keepdims=True) + predicted.mean()
    U, _, Vt = np.linalg.svd(tastes)
    by_user, by_film = np.argsort(np.arctan2(U[:, 1], U[:, 0])), np.argsort(np.arctan2(Vt[1], Vt[0]))

    figure, row = panels(f"{len(table)} given ratings", "All predictions", height=3)
    for axes, stars in zip(row, (given, predicted), strict=True):
        shown = axes.imshow(stars[np.ix_(by_user, by_film)].T, cmap="YlGnBu", vmin=1, vmax=5, interpolation="nearest")
        axes.set(xlabel="users", ylabel="films")
    figure.colorbar(shown, ax=row, label="stars", ticks=range(1, 6), shrink=0.75).outline.set_visible(False)
    best = np.flatnonzero(np.isin(films[by_film], streamsdp.top_k(result, "u1", 3, exclude=problem)[1]))
    place = users[by_user].tolist().index("u1")
    row[1].scatter([place] * len(best), best, s=40, color=ORANGE, edgecolors="white")
    return figure


def image(image, patterns, result):
    figure, row = panels("The image", f"One of {len(patterns)} measured patterns", "Recovered", height=2.95)
    for axes, pixels in zip(row, (image, np.sqrt(patterns[0]), result.answer["signal"]), strict=True):
        axes.imshow(pixels, cmap="magma", interpolation="nearest")
    return figure


def robot(answer):
    figure, row = panels("Odometry alone", "Certified optimum", height=4)
    closures = answer["edges"][np.ptp(answer["edges"], axis=1) > 1]
    paths = (answer["estimate"][:, :2], answer["translations"])
    for axes, path, colour in zip(row, paths, (ORANGE, BLUE), strict=True):
        segments(path, closures, axes, GREY, 0.7)
        axes.plot(*path.T, color=colour, linewidth=1.4, zorder=3)
        axes.scatter(*path[0], s=45, color=INK, edgecolors="white", zorder=4)
        axes.update_datalim(np.vstack(paths))
        axes.autoscale()
    return figure


def polynomial(p, x, y):
    across, up = np.meshgrid(np.linspace(-2, 2, 400), np.linspace(-1.15, 1.15, 230))
    values = sum(coefficient * across**a * up**b for (a, b), coefficient in p.items())
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    levels = np.arange(-1.25, 4.1, 0.25)
    shown = axes.contourf(across, up, values, levels, cmap="YlGnBu_r", extend="max")
    axes.contour(across, up, values, levels, colors="white", linewidths=0.3, linestyles="solid")
    axes.scatter(x, y, s=260, marker="*", color=ORANGE, edgecolors="white", zorder=3)
    axes.set(aspect="equal", xlabel="x", ylabel="y", xticks=range(-2, 3), yticks=range(-1, 2), frame_on=False)
    figure.colorbar(shown, label="p(x, y)", ticks=range(-1, 5), shrink=0.85).outline.set_visible(False)
    return figure


PICTURES = {draw.__name__: draw for draw in (cut, mesh, ratings, image, robot, polynomial)}


def save(figure, path):
    """With a palette, the file is about a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


def main():
    os.chdir(ROOT)
    matplotlib.rcParams.update({"axes.titlesize": 11, "text.color": INK, "axes.labelcolor": INK})
    variables = {}
    for code, name in EXAMPLE.findall(Path("docs/gallery.md").read_text(encoding="utf-8")):
        exec(code, variables)
        draw, path = PICTURES[name], Path(f"docs/figures/gallery-{name}.png")
        save(draw(*(variables[parameter] for parameter in inspect.signature(draw).parameters)), path)
        print(f"-> {path}, {path.stat().st_size / 1000:.0f} kB\n")


if __name__ == "__main__":
    main()
