"""Has Lark turn the grammar into the tables that `lalr.py` runs. After an edit of the grammar, run:

python -m schisto.dsl.syntax.generate
"""

import json
from typing import Any

from lark import Lark
from lark.parsers.lalr_analysis import Shift

from .lalr import GRAMMAR, TABLES

STARTS = ["statement", "expr", "uses", "target"]


def make_tables() -> dict[str, Any]:
    """Build the LALR(1) tables as plain data, the same on every run.

    An action from 0 up is a state to go to, and `~n` is a reduction by the nth rule. A rule is its left side, its
    length, the name of the node that it builds, and whether a single child stands for that node.
    """
    lark = Lark(GRAMMAR.read_text("utf-8"), parser="lalr", start=STARTS, keep_all_tokens=True)
    table = lark.parse_interactive(start=STARTS[0]).parser_state.parse_conf.parse_table
    names = {rule.origin.name: f"<{rule.origin.name}>" for rule in lark.rules}
    names |= {terminal.name: terminal.pattern.value for terminal in lark.terminals} | {"TIME_UNIT": "UNIT"}
    order = [table.start_states[start] for start in STARTS]  # Lark's own numbers differ from run to run
    states = []
    for state in order:
        actions = sorted((str(names.get(on, on)), how, to) for on, (how, to) in table.states[state].items())
        order += [to for _, how, to in actions if how is Shift and to not in order]
        states.append({on: order.index(to) if how is Shift else ~lark.rules.index(to) for on, how, to in actions})
    return {
        "states": states,
        "rules": [
            [names[r.origin.name], len(r.expansion), str(r.alias or r.origin.name), r.options.expand1 and not r.alias]
            for r in lark.rules
        ],
        "starts": {start: [n, order.index(table.end_states[start])] for n, start in enumerate(STARTS)},
    }


if __name__ == "__main__":
    TABLES.write_text(json.dumps(make_tables(), separators=(",", ":")) + "\n", "utf-8")
