"""Run `ubcov fit`, and read the tables that it writes."""

import csv

import numpy as np

from ubcov_accel._cli import main


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def run(options="", data="data.csv --labels labels.csv", out="out"):
    assert main(f"fit {data} --out {out} {options}".split()) == 0
    return table(f"{out}/parameters.csv")


def column(rows, name="estimate"):
    return np.array([float(row[name]) for row in rows])
