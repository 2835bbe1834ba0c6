"""More data for a model that exists: to train it further, to judge it by, or as they stream in."""

import numpy as np

from activejax.base import checks
from activejax.base.pytree import is_traced, replace
from activejax.base.shapes import Points, Values
from activejax.densities import scales
from activejax.densities.kinds import Kinds
from activejax.densities.learned import Learned
from activejax.sources.learning.data import Data, check_finite, checked_weights, sample_size
from activejax.sources.learning.text_columns import coded_like

_MOST_SHIFT = 0.25  # of the greatest noise variance that the model knows, which the new data's distance² may reach


def checked_rows(model: Learned, data: Points) -> np.ndarray:
    """In the data's units, with categories as their codes."""
    rows = coded_like(data, model.columns, model.category_labels, model.dim)
    kinds = model.own_map if isinstance(model.own_map, Kinds) else None
    check_finite(np.nan_to_num(rows, posinf=np.inf, neginf=np.inf) if kinds and kinds.has_blanks is not None else rows)
    is_judged = kinds is not None and not (model.has_pixels or model.image_shape or is_traced(kinds))
    if is_judged and not (is_possible := kinds.is_possible(rows.T)).all():  # type: ignore[union-attr]
        axis, row = np.argwhere(~np.asarray(is_possible))[0]
        raise ValueError(
            f"Column {model.columns[axis] if model.columns else int(axis)!r} has the value {rows[row, axis]:.6g}, "
            'which its kind in the model rules out. Train afresh on data that have such values, or with kinds="real".'
        )
    return rows


def are_finite(model: Learned, rows: np.ndarray) -> np.ndarray:
    """Each row, but for the blanks of a model that learns them."""
    rows, has_blanks = rows.reshape(len(rows), -1), getattr(model.own_map, "has_blanks", None) is not None
    return np.all(~np.isinf(rows) if has_blanks else np.isfinite(rows), axis=1)


def are_possible(model: Learned, rows: np.ndarray) -> np.ndarray:
    """Whether the kinds of the model's columns allow each row. NaN and infinity are for `checked_rows` to refuse."""
    if not isinstance(model.own_map, Kinds) or model.has_pixels or model.image_shape:
        return np.ones(len(rows), bool)
    columns = rows.reshape(len(rows), -1).T
    return np.all(model.own_map.is_possible(columns) | ~np.isfinite(columns), axis=0)


def condition_vectors(model: Learned, conditions: Values, rows: int) -> Values:
    if (model.conditions is None) != (conditions is None):
        has = "has none" if model.conditions is None else "needs them"
        raise ValueError(f"Conditions are {'missing' if conditions is None else 'given'}, and the model {has}.")
    if model.conditions is None:
        return None
    with checks.unwarned():  # an amount that is new to the model is what it is to learn
        return model.conditions.vectors(conditions, rows)


def data_for(model: Learned, data: Points, weights: Values = None, conditions: Values = None) -> Data:
    """In the model's own units, kinds and codes."""
    rows = checked_rows(model, data)
    is_pixels, scale = model.has_pixels or model.image_shape is not None, np.asarray(model.axis_scales(), np.float64)
    kinds = model.own_map if isinstance(model.own_map, Kinds) else None
    made = Data(rows, model.columns, model.image_shape, scale, checked_weights(weights, len(rows)), model.conditions)
    made = replace(made, vectors=condition_vectors(model, conditions, len(rows)), kinds=kinds, is_pixels=is_pixels)
    if kinds is None or is_pixels:
        return made if made.is_streamed() else replace(made, rows=rows / scale)
    made = replace(made, discrete=rows)
    working = made.copies(np.arange(len(rows)), 1)
    return replace(made, rows=working * scale if made.is_streamed() else working)


def ready_to_continue(model: Learned, data: Data, generator: np.random.Generator) -> Learned:
    """It keeps its weights and its scales, and takes the extent of the new data."""
    rows = data.take(data.typical(np.arange(len(data.rows)), generator, sample_size(data)))
    old, extent = model.known_extent, scales.extent_of_draws(rows.T, model.smoothing)
    offsets = np.mean((rows - model.network_centre()) ** 2, axis=0)
    if offsets.max() > _MOST_SHIFT * model.most_var:
        raise ValueError(
            "These data lie far outside those that the model was made for. Check their units, or train afresh."
        )
    extent = replace(extent, finest=old.finest, feature=old.feature)
    model = replace(model.without_condition(), centre=model.network_centre(), correction_share=1.0)
    return replace(model, known_extent=extent)
