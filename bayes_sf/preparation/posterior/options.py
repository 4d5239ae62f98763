"""The options of a Bayesian model and its sampler. Reading them does not import NumPyro."""

from bayes_sf.data.arguments import Function, function_or_word
from bayes_sf.options import FUNCTION, choice, integer, number, parsed
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.shared.options import SharedOptions


def parse_prior(given: object) -> Function | str:
    return function_or_word("prior")(given) or "normal"


class ModelOptions(PreparationOptions):
    """Posterior"""

    prior = parsed(
        parse_prior, "flat, normal, positive, power-law, smooth or FILE.py.", FUNCTION, "normal"
    )
    likelihood = choice(
        ("normal", "student-t", "poisson"), "likelihood", "normal, student-t or poisson.", "normal"
    )
    nu = number("The degrees of freedom of Student's t.", 5.0)
    sampler = choice(("auto", "exact", "nuts"), "sampler", "auto, exact or nuts.", "auto")
    draws = integer("Draws per chain. By default, chains stop once they have mixed.", None)
    warmup = integer("Tuning steps per chain.", None)
    target_accept = number(
        "The mean acceptance that tuning aims at. Raise it towards 1 against divergences.", None
    )
    max_tree_depth = integer(
        "A trajectory has fewer than 2 to this power steps; 10 by default.", None
    )


class PosteriorOptions(ModelOptions, SharedOptions):
    """Posterior"""
