"""Marks for single cases of a test."""

import pytest


def beyond_ci(*values):
    """A costly case of a slow test whose other cases CI runs."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
