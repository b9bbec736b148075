"""Scores each new checkpoint of a training directory on held-out rows.

python evaluator.py checkpoints/shop test.parquet
"""

import sys

import pyarrow.parquet

import postclick

directory, path = sys.argv[1:]
rows = pyarrow.parquet.read_table(path)
for checkpoint in postclick.follow(directory):
    figures = checkpoint.evaluate(rows)
    print(f"step {checkpoint.step}: CVR AUC {figures['cvr']['auc']}", flush=True)
