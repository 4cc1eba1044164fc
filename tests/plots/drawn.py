"""What a figure shows, read back from its artists."""

import numpy as np


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label).get_data()


def band(axes, label):
    """x, and the lower and upper edge."""
    (filled,) = [each for each in axes.collections if each.get_label() == label]
    x, y = np.concatenate([path.vertices for path in filled.get_paths()]).T
    grid = np.unique(x)
    return grid, *np.transpose([(y[x == each].min(), y[x == each].max()) for each in grid])


def assert_tidy(figure):
    """Once it is laid out, each curve of a legend is on the axes, and no legend hides a point."""
    figure.draw_without_rendering()
    for axes in figure.axes:
        if axes.get_legend() is None:
            continue
        box = axes.get_legend().get_window_extent()
        for each in axes.lines:
            points = each.get_transform().transform(each.get_xydata())
            if each.get_label() in legend_of(axes):
                twins = [other for other in axes.lines if other.get_label() == each.get_label()]
                shown = (t.get_transform().transform(t.get_xydata()) for t in twins)
                assert any(axes.bbox.contains(*p) for own in shown for p in own), each.get_label()
            assert box.count_contains(points) == 0, each.get_label()
