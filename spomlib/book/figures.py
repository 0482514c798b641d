"""The chapters' figure style, and one slider that serves both Jupyter and the static book."""

import base64
import html
import io
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from PIL import Image

from spomlib.style import RC

from .checks import notebook_shell

STATIC = "SPOMLIB_STATIC_SLIDERS"
_FRAME_SCALE = 1.5

_SHOW_FRAME = (
    "const box = this.closest('.spom-slider'), frames = box.querySelectorAll('.spom-frame');"
    "frames.forEach((frame, i) => frame.hidden = i != this.value);"
    "const text = frames[this.value].dataset.value;"
    "box.querySelector('output').value = text; this.setAttribute('aria-valuetext', text)"
)


def use_style() -> None:
    """Give the book's look to every later figure of this session."""
    if hasattr(notebook_shell(), "kernel"):
        from matplotlib_inline.backend_inline import set_matplotlib_formats

        # Loading the inline back end resets the format, so it has to come first.
        plt.close(plt.figure())
        set_matplotlib_formats("retina")
    mpl.rcParams.update(RC)


def slider(
    draw: Callable[[Any], object],
    values: Iterable[Any],
    *,
    label: str,
    alt: str,
    start: Any = None,
) -> None:
    """Show a figure under the control of a slider.

    In Jupyter this is an ipywidgets slider that calls `draw` at each move. In the built book it
    moves through frames drawn beforehand, and needs no kernel.

    Parameters
    ----------
    draw : collections.abc.Callable
        Takes one of `values` and makes one pyplot figure, without showing it. If it returns a
        string, that is printed under the figure.
    values : collections.abc.Iterable
        The slider's positions: two or more, all different.
    label : str
        The slider's name, in plain text.
    alt : str
        What the figure shows, for a reader who cannot see it.
    start : object
        The value shown first; by default the first of `values`.

    Examples
    --------
    Outside a notebook there is no figure to see, and only this summary is printed:

    >>> import matplotlib.pyplot as plt
    >>> import spomlib as sp
    >>> def draw(r):
    ...     model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r), N=200)
    ...     plt.figure().gca().plot(model.orbit(x0=0.5, steps=30))
    ...     return f"The period is {model.attractor(x0=0.5).period}."
    >>> sp.book.slider(draw, [1, 4, 5], label="r", alt="An orbit of the limit map", start=4)
    {...'Slider: r from 1 to 5, at 4. The period is 2.'...}
    """
    from IPython.display import display

    positions = list(values)
    names, index = slider_positions(positions, start)
    if os.environ.get(STATIC):
        alts = (f"{alt} ({label} = {name})" for name in names)
        frames, remarks = zip(*map(partial(_render, draw), positions, alts), strict=True)
        bundle, remark = {"text/html": _static_html(frames, names, index, label)}, remarks[index]
    else:
        first, remark = _render(draw, positions[index], alt)
        widget = _widget(lambda i: _render(draw, positions[i], alt)[0], first, names, index, label)
        bundle = widget._repr_mimebundle_()
    summary = f"Slider: {label} from {names[0]} to {names[-1]}, at {names[index]}. {remark}"
    display({**bundle, "text/plain": summary.strip()}, raw=True)


def slider_positions(positions: list[Any], start: Any) -> tuple[list[str], int]:
    """The name of each of a slider's positions, and which of them comes first."""
    names = [_name(value) for value in positions]
    if len(names) < 2 or len(set(names)) < len(names):
        raise ValueError("a slider needs two or more values, all different")
    if start is not None and _name(start) not in names:
        raise ValueError(f"start={start} is not among the slider's values: {', '.join(names)}")
    return names, 0 if start is None else names.index(_name(start))


def _name(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _render(draw: Callable[[Any], object], value: Any, alt: str) -> tuple[str, str]:
    """One frame as HTML, and the remark under it."""
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            remark = draw(value)
        if len(set(plt.get_fignums()) - before) != 1:
            raise ValueError("a slider's function must make one figure, and not call plt.show()")
        figure, full, small = plt.gcf(), io.BytesIO(), io.BytesIO()
        figure.savefig(
            full, format="png", dpi=_FRAME_SCALE * figure.dpi, pil_kwargs={"compress_level": 0}
        )
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    # A palette cuts a frame to a third of its size, and a page holds dozens of frames.
    image = Image.open(full).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "png")
    source = "data:image/png;base64," + base64.b64encode(small.getvalue()).decode()
    picture = (
        f'<img src="{source}" alt="{html.escape(alt)}" width="{round(image.width / _FRAME_SCALE)}" '
        'style="max-width: 100%">'
    )
    remark = remark if isinstance(remark, str) else ""
    return picture + (f"<p>{html.escape(remark)}</p>" if remark else ""), remark


def _static_html(frames: Sequence[str], names: list[str], index: int, label: str) -> str:
    pictures = "".join(
        f'<div class="spom-frame" data-value="{html.escape(name)}"{" hidden" * (i != index)}>'
        f"{frame}</div>"
        for i, (frame, name) in enumerate(zip(frames, names, strict=True))
    )
    shown = html.escape(names[index])
    return (
        f'<div class="spom-slider"><label><span>{html.escape(label)}</span>'
        f'<input type="range" min="0" max="{len(frames) - 1}" value="{index}" autocomplete="off" '
        f'aria-valuetext="{shown}" oninput="{_SHOW_FRAME}"><output>{shown}</output></label>'
        f"{pictures}</div>"
    )


def _widget(
    render: Callable[[int], str], first: str, names: list[str], index: int, label: str
) -> Any:
    import ipywidgets

    control = ipywidgets.SelectionSlider(
        options=names,
        index=index,
        description=label,
        continuous_update=False,
        style={"description_width": "initial"},
        layout={"width": "32em", "max_width": "95%"},
    )
    picture = ipywidgets.HTML(first)

    def redraw(change: Any) -> None:
        try:
            picture.value = render(change.new)
        except Exception as error:
            # Jupyter only logs a callback's error, which would leave a stale figure on show.
            picture.value = f"<pre>{html.escape(repr(error))}</pre>"
            raise

    control.observe(redraw, names="index")
    return ipywidgets.VBox([control, picture])
