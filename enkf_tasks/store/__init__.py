"""The results folder: where its files lie, how they are written and read, and when they are deleted.

Start with `folder.py`, which names every file. docs/results.md describes them for users.
"""
