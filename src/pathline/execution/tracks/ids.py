"""Numbers the particles' ids alike in every chunk of a table."""

import numpy as np
import pandas as pd


def id_numbers(ids: pd.Series) -> np.ndarray:
    """Number the ids alike in every chunk; -1 where one is missing or negative. Text gets a hash."""
    if not pd.api.types.is_numeric_dtype(ids):
        return np.where(ids.isna(), -1, hashed(ids.astype(str).to_numpy(object)))
    ids = ids.fillna(-1).clip(lower=-1)
    values = ids.to_numpy(float)
    whole = (values % 1 == 0) & (values < 2.0**63)
    return np.where(values < 0, -1, np.where(whole, ids.where(whole, 0).to_numpy(np.int64), hashed(values)))


def hashed(values: np.ndarray) -> np.ndarray:
    """Map any values to well-mixed integers that are not negative."""
    return (pd.util.hash_array(values) >> 1).astype(np.int64)
