"""Readers of the files that instruments and scripts save, one module a format.

A reader raises a `ValueError` that says what is wrong with "it"; `any_file` adds the file's name.
"""
