"""Whose frames, bulk data and pictures an upstream sends, since their bytes do not say."""
