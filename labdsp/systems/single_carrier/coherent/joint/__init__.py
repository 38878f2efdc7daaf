"""The receiver for codes, subcarriers and pilots, which treats all of a signal's parts together."""
