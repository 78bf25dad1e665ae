"""The results folder: where its files lie, atomic writes, integrity, the lock and retention."""
