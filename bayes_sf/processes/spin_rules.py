"""The sum rules of g1 and g2."""

from bayes_sf.processes.definitions import Rule, Term

SPIN_RULES = (
    Rule(
        "bjorken",
        0,
        (Term("g1", 0, 1, "p"), Term("g1", 0, -1, "n")),
        "∫ (g1ᵖ − g1ⁿ) dx. Over all x it would be (g_A/6)(1 − a − 3.583 a² − 20.215 a³), with "
        "a = αs/π and g_A = 1.275",
    ),
    Rule("burkhardt-cottingham", 0, (Term("g2", 0),), "∫ g2 dx. Over all x it would be 0", "g2"),
    Rule(
        "d2",
        2,
        (Term("g1", 2, 2), Term("g2", 2, 3)),
        "∫ x² (2 g1 + 3 g2) dx. Over all x it would be 0 if g2 were WW's",
        "g2",
    ),
)
