"""Draws the figures of the docs: `python docs/figures/make.py [MODEL ...]`."""

import io
import sys
from pathlib import Path

from PIL import Image

import schisto
from schisto.plots.runs import plot_runs

HERE = Path(__file__).parent

RUNS = {
    "huffman": {
        "scenario": ["treatment", "treatment_rats", "treatment_snails", "all_four", "sewage", "rats_999"],
    },
    "badran": {"scenario": ["A", "B", "C", "baseline"], "outputs": ["W"], "at": 36499},
    "rosenfield": {
        "scenario": ["baseline", "volume", "half_perimeter", "loss03", "import", "control"],
        "outputs": ["overall"],
    },
    "takeuchi": {"scenario": ["s0", "s1", "s6", "s11"], "outputs": ["total", "snail_prevalence"], "runs": 100},
    "ishikawa": {
        "scenario": ["baseline", "treat", "snail", "both"],
        "outputs": ["human_prev", "snail_prev"],
        "every": "1 month",
    },
    "worms": {"scenario": ["baseline", "school", "community"], "outputs": ["prevalence", "heavy"]},
    "individuals": {"scenario": ["baseline", "school", "adaptive"], "outputs": ["prevalence", "heavy"], "runs": 200},
}

RUNS["village"] = {"scenario": "all", "every": "1 week"}
README_MODEL = (HERE.parent.parent / "README.md").read_text().split("```schisto")[1].split("```")[0]

for name in sys.argv[1:] or RUNS:
    model = schisto.loads("model village" + README_MODEL) if name == "village" else schisto.load(name)
    picture = io.BytesIO()
    plot_runs(model.run(**RUNS[name])).savefig(picture, dpi=100)
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        HERE / f"{name}.png", optimize=True
    )
    if name == "huffman":
        model.diagram().save(HERE / "huffman-diagram.svg")
